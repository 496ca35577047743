"""The frame of a report: its style, and the one script, which sorts tables. The page may load nothing."""

import base64
import hashlib
import html

_STYLE = """
* { box-sizing: border-box; }
body { font: 16px/1.5 system-ui, sans-serif; color: #1f2933; background: white; max-width: 58rem; margin: 0 auto;
  padding: 1.4rem 1rem; overflow-wrap: anywhere; }
h1 { font-size: 1.6rem; line-height: 1.25; margin: 0 0 .7rem; }
h2, summary { font-size: 1.15rem; font-weight: 600; margin: 0; }
h3 { font-size: 1rem; margin: 1.4rem 0 0; }
p { margin: .6rem 0; }
.lead { font-size: 1.2rem; line-height: 1.4; border-left: 4px solid #2166ac; background: #f1f6fb;
  padding: .6rem .9rem; }
.warning { border-left: 4px solid #d95f02; background: #fdf3ea; padding: .4rem .9rem; font-size: .9rem; }
section, details { border-top: 1px solid #e4e7eb; margin-top: 1.6rem; padding-top: 1rem; }
details + details { margin-top: 1rem; }
summary { cursor: pointer; color: #52606d; }
.table { overflow-x: auto; margin: .8rem 0; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; }
th, td { padding: .2rem .7rem; border-bottom: 1px solid #e4e7eb; overflow-wrap: break-word; }
th, td:not(.number) { max-width: 20rem; }
th { border-bottom-color: #9aa5b1; vertical-align: bottom; }
th:first-child, td:first-child { padding-left: 0; }
td.number { white-space: nowrap; }
th button { all: unset; cursor: pointer; }
th button:focus-visible { outline: 2px solid #2166ac; }
th button::after { content: "\\a0↕"; color: #9aa5b1; }
th[aria-sort=ascending] button::after { content: "\\a0↑"; color: inherit; }
th[aria-sort=descending] button::after { content: "\\a0↓"; color: inherit; }
figure { margin: .8rem 0; }
figure svg { display: block; max-width: 100%; height: auto; }
figure.any svg { margin: auto; }
figure.narrow { display: none; }
@media screen and (max-width: 600px) {
  body { font-size: 15px; padding: 1rem .8rem; }
  h1 { font-size: 1.3rem; }
  .lead { font-size: 1.02rem; }
  table { font-size: .85rem; }
  th, td { padding: .2rem .35rem; }
  .brief td.number { white-space: normal; }
  .brief td:first-child, .brief th { overflow-wrap: anywhere; }
  .brief td:first-child { min-width: 6.2em; }
  .brief th { font-size: .72rem; min-width: 5.2em; }
  figure.wide { display: none; }
  figure.narrow { display: block; }
}
@media print {
  body { font-size: 10.5pt; max-width: none; padding: 0; print-color-adjust: exact; }
  figure, tr, .pictured { break-inside: avoid; }
  h2, h3, summary { break-after: avoid; }
  figure svg { max-height: 24cm; }
  .table { overflow: visible; }
  td.number { white-space: normal; }
  table { font-size: 9pt; }
  th, td { padding: .1rem .35rem; overflow-wrap: anywhere; }
  th button::after, details:not([open]) { display: none; }
}
"""
_SCRIPT = """
for (const button of document.querySelectorAll("th button")) button.addEventListener("click", () => {
  const head = button.parentElement, body = head.closest("table").tBodies[0];
  const sign = head.getAttribute("aria-sort") === "ascending" ? -1 : 1;
  const text = row => row.cells[head.cellIndex].textContent;
  const number = row => parseFloat(text(row).replaceAll(",", ""));
  const rows = [...body.rows], byText = (a, b) => sign * text(a).localeCompare(text(b), undefined, {numeric: true});
  const byNumber = (a, b) => isNaN(number(a)) - isNaN(number(b)) || sign * (number(a) - number(b)) || byText(a, b);
  for (const other of head.parentElement.cells) other.removeAttribute("aria-sort");
  head.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
  body.append(...rows.sort(head.classList.contains("number") ? byNumber : byText));
});
"""


def document(title: str, body: str) -> str:
    digest = base64.b64encode(hashlib.sha256(_SCRIPT.encode()).digest()).decode()
    policy = f"default-src 'none'; style-src 'unsafe-inline'; img-src data:; script-src 'sha256-{digest}'"
    script = f"<script>{_SCRIPT}</script>" if "<button" in body else ""
    return (
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f'<meta http-equiv="Content-Security-Policy" content="{policy}">\n<link rel="icon" href="data:,">\n'
        f"<title>{html.escape(title)}</title><style>{_STYLE}</style></head>\n<body>\n{body}\n{script}</body></html>\n"
    )
