// Plays each replay of a report. replay.py writes the numbers, and pictures/stage.py the drawings.
const COLUMNS = 4, DOTS = 20;  // of a queue
const MOST_CELLS = 12;  // the machines that a bar shows one by one

// From a list of gaps and values to a function of the tick, whose `peak` is its largest value.
function count(changes) {
  const ticks = [0], values = [0];
  for (let at = 0; at < changes.length; at += 2) {
    ticks.push(ticks.at(-1) + changes[at]);
    values.push(changes[at + 1]);
  }
  const valueAt = tick => {
    let low = 0, high = ticks.length;
    while (high - low > 1) {
      const middle = (low + high) >> 1;
      if (ticks[middle] <= tick) low = middle; else high = middle;
    }
    return values[low];
  };
  return Object.assign(valueAt, {peak: values.reduce((a, b) => Math.max(a, b))});
}

// A queue fills column by column, from its station backwards.
function dots(number) {
  const rows = DOTS / COLUMNS, middleFirst = [2, 1, 3, 0, 4];
  const dot = (_, at) => `M${COLUMNS - 0.5 - Math.floor(at / rows)} ${middleFirst[at % rows] + 0.5}h0`;
  return Array.from({length: Math.min(number, DOTS)}, dot).join("");
}

function paintMachines(bar, states, total) {
  const cells = total > MOST_CELLS ? states : states.flatMap(state => Array(state.number).fill({...state, number: 1}));
  let before = 0;
  bar.replaceChildren(...cells.map(({colour, number}) => {
    const cell = document.createElementNS(bar.namespaceURI, "rect");
    const sizes = {x: `${100 * before / total}%`, width: `${100 * number / total}%`, height: "100%", fill: colour};
    for (const [name, value] of Object.entries(sizes)) cell.setAttribute(name, value);
    before += number;
    return cell;
  }));
}

// Gives the function that paints one station at a tick, in each of its drawings.
function stationPainter(station, groups, idle, off) {
  const [waiting, finished, machines, isOff] = ["waiting", "finished", "machines", "is_off"].map(key => count(station[key]));
  const listed = station.states.map(([words, colour, changes]) => ({words, colour, numberAt: count(changes)}));
  const perDot = Math.max(Math.ceil(Math.max(station.room ?? 0, waiting.peak) / DOTS), 1);
  for (const group of groups) group.querySelector(".slots")?.setAttribute("d", dots(Math.ceil(station.room / perDot)));
  let shown;
  return tick => {
    const states = listed.map(state => ({...state, number: state.numberAt(tick)})).filter(state => state.number);
    const busy = states.reduce((sum, state) => sum + state.number, 0), total = Math.max(busy, machines(tick), 1);
    const [words, colour] = isOff(tick) || !machines(tick) ? off : idle;
    if (total > busy) states.push({words, colour, number: total - busy});
    const numberOf = name => states.find(state => state.words === name)?.number ?? 0;
    const isAlike = states.every(state => state.words === states[0].words), working = numberOf("working");
    const ready = finished(tick) - numberOf("blocked"), parts = waiting(tick);
    const texts = {
      state: isAlike && (total === 1 || !working) ? states[0].words.split(":")[0] : `${working}/${total} working`,
      ready: ready > 0 ? `${ready} ready` : "",
      waiting: parts,
    };
    const now = JSON.stringify([texts, states]);
    if (now === shown) return;
    shown = now;
    for (const group of groups) {
      for (const [kind, text] of Object.entries(texts)) group.querySelector(`.${kind}`)?.replaceChildren(text);
      group.querySelector(".parts")?.setAttribute("d", dots(Math.ceil(parts / perDot)));
      paintMachines(group.querySelector(".machines"), states, total);
    }
  };
}

function clockText(time, end, inSeconds) {
  if (!inSeconds) return `time ${time.toFixed(Math.max(4 - Math.floor(Math.log10(end)), 0))}`;
  const day = 86400, ofDay = new Date(1000 * time).toISOString().slice(11, end < 100 ? 23 : 19);
  return end > day ? `day ${Math.floor(time / day) + 1}, ${ofDay}` : ofDay;
}

for (const replay of document.querySelectorAll(".replay")) {
  const {tick: tickLength, inSeconds, idle, off, runs} = JSON.parse(replay.dataset.replay);
  const [button, speed, slider, clock] = replay.querySelector(".controls").children, last = Number(slider.max);
  const painters = runs.flatMap((run, position) => {
    const side = replay.querySelectorAll(".run")[position], tally = side.querySelector(".counters");
    const drawings = [...side.querySelectorAll("figure")].map(figure => figure.querySelectorAll(".station"));
    const counters = run.counters.map(([words, changes]) => [words, count(changes)]);
    return [
      tick => tally.replaceChildren(counters.map(([words, numberAt]) => `${words}: ${numberAt(tick)}`).join(" · ")),
      ...run.stations.map((station, at) => stationPainter(station, drawings.map(groups => groups[at]), idle, off)),
    ];
  });
  let frame = null;  // the request for the next one, while it plays

  const paint = () => {
    clock.value = clockText(slider.valueAsNumber * tickLength, last * tickLength, inSeconds);
    for (const painter of painters) painter(slider.valueAsNumber);
  };
  const pause = () => {
    cancelAnimationFrame(frame);
    frame = null;
    button.textContent = "Play";
  };
  const playFrom = before => frame = requestAnimationFrame(now => {
    // A tab that was hidden for a while goes on where it was.
    slider.valueAsNumber += Math.min(Math.max(now - before, 0), 250) / 1000 * Number(speed.value);
    paint();
    if (slider.valueAsNumber < last) playFrom(now); else pause();
  });
  button.addEventListener("click", () => {
    if (frame !== null) return pause();
    if (slider.valueAsNumber >= last) slider.value = slider.min;
    button.textContent = "Pause";
    playFrom(performance.now());
  });
  slider.addEventListener("input", paint);
  addEventListener("beforeprint", pause);
  paint();
}
