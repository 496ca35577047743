// Sorts a table by the column whose title is clicked.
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
