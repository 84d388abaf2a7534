"use strict";

// Everything from a run is put into the page as text, never as markup.
function element(tag, className, ...children) {
  const made = document.createElement(tag);
  if (className) made.className = className;
  made.append(...children);
  return made;
}

// Browsers may break a line inside a number such as 1e-12, so each number is wrapped in a no-wrap span.
const NUMBER = /(?<![\w.])([-−]?\d(?:[\d,.]{0,20}\d)?(?:e[-+]?\d+)?%?)(?!\w)/;
function keepNumbersWhole(root) {
  const walker = document.createTreeWalker(root, NodeFilter.SHOW_TEXT);
  const texts = [];
  while (walker.nextNode()) texts.push(walker.currentNode);
  for (const text of texts.filter((found) => !found.parentElement.closest("script, option, .bits, .number"))) {
    text.replaceWith(...text.data.split(NUMBER).map((part, index) => (index % 2 ? element("span", "number", part) : part)));
  }
}

function show(value, digits = 9) {
  if (value === null || value === undefined) return "–";
  const plain = value === 0 || (Math.abs(value) >= 1e-3 && Math.abs(value) < 1e7);
  const rounded = Number(value.toPrecision(digits));
  return plain ? String(rounded) : rounded.toExponential();
}

// `place` runs from -1 to 1 across the range.
function marker(tag, className, place) {
  const made = element(tag, className);
  made.style.left = `${50 + 50 * Math.max(-1.03, Math.min(1.03, place))}%`;
  return made;
}

function whole(count) {
  return count < 1e9 ? count.toLocaleString("en") : show(count, 4);
}

function vectorCells(cells, coordinate, levels) {
  if (!cells?.[coordinate]) return [element("td", "text range", element("small", "", "not sent")), element("td", "code")];
  const [code, decoded, centre, reach, place, isClipped] = cells[coordinate];
  const range = element("td", "text range");
  if (reach === null) {
    range.append(element("small", "", decoded === null ? "not decoded" : `decoded as ${show(decoded)}`));
  } else {
    const level = (2 * code) / (levels - 1) - 1;
    const gauge = element("div", "gauge", marker("i", "", level));
    if (isClipped) gauge.append(marker("b", "clipped", 2 * level));
    else if (place !== null) gauge.append(marker("b", "", place));
    range.title = `decoded as ${show(decoded)}`;
    range.append(gauge, element("small", "", `${show(centre, 6)} ± ${show(reach, 3)}`));
  }
  const text = code === null ? "–" : code < 1e9 ? String(code) : `≈${show(code, 4)}`;
  return [range, element("td", isClipped ? "code clipped" : "code", text)];
}

// Decodes base64 to a string of bits, and drops the leading 1 that marks where they start.
function unpacked(text) {
  const bytes = [...atob(text)].map((byte) => byte.charCodeAt(0).toString(2).padStart(8, "0"));
  return bytes.join("").replace(/^0*1/, "");
}

function bitsCell(frames) {
  const cell = element("td", "text sent");
  const sizes = frames.map(([bits, count, clipped]) => {
    cell.append(element("span", "bits", bits));
    const part = bits.length < count ? `the first ${whole(bits.length)} of ` : "";
    const size = `${part}${whole(count)} bit${count === 1 ? "" : "s"} in ${whole(Math.ceil((count + 2) / 8))} B`;
    return clipped ? `${size} (${whole(clipped)} clipped)` : size;
  });
  cell.append(element("small", "", sizes.join(", then ")));
  return cell;
}

// Parses a typed round number, or returns null. Accepts "12,345" and full-width (Japanese) digits.
function typedRound(text) {
  const plain = text.normalize("NFKC").trim();
  return /^(\d+|\d{1,3}([, ]\d{3})+)$/.test(plain) ? Number(plain.replace(/[, ]/g, "")) : null;
}

function startSlider(section) {
  const data = JSON.parse(section.querySelector("script").textContent);
  const names = ["[type=range]", ".go input", "select", ".play", "output", ".missing", "table"];
  const [slider, typed, choice, play, label, missing, table] = names.map((name) => section.querySelector(name));
  const roundBits = data.bits ? data.bits.split(";") : [];
  const stops = data.stops.map(([round]) => round);
  const span = `rounds 0 to ${whole(data.rounds - 1)}`;
  let shown = 0;
  slider.max = stops.length - 1;
  choice.append(...data.coordinates.map((name, index) => element("option", "", name.includes("…") ? `#${index + 1} ${name}` : name)));
  choice.parentElement.hidden = data.coordinates.length < 2;
  if (data.levels > 9999) table.style.setProperty("--code", "104px");
  const bitsHeld = roundBits.length === data.rounds ? "every round" : `the first ${whole(roundBits.length)} rounds`;
  section.querySelector(".held").textContent =
    stops.length > data.rounds
      ? ""
      : `To keep the page small, the slider stops at ${whole(stops.length - 1)} of the ${whole(data.rounds)} rounds.` +
        (roundBits.length ? ` The page also holds the bits of ${bitsHeld}.` : "");

  function fill(headings, agents) {
    const frames = agents.map(([, sent]) => sent);
    table.className = frames.flat().some(([bits]) => bits.length > 128) ? "long" : "";
    table.tHead.replaceChildren(
      element("tr", "", element("th", "text agent", "agent"), ...headings, element("th", "text sent", "bits sent")),
    );
    const rows = agents.map(([cells, sent], place) => {
      const [number, name] = data.agents[place];
      const agent = element("td", "text agent", name === String(number) ? name : `#${number} ${name}`);
      return element("tr", "", agent, ...cells, bitsCell(sent));
    });
    table.tBodies[0].replaceChildren(...rows);
    return frames.flat().some(([bits, count]) => bits.length < count);
  }

  function advise(round, text) {
    missing.append(text, element("code", "", `${data.command} ${round}:${round + 1}`));
  }

  const before = () => stops.findLast((stop) => stop < shown) ?? shown;
  const after = () => stops.find((stop) => stop > shown) ?? shown;

  function offerNearest() {
    for (const near of [before(), after()]) {
      const button = element("button", "", `Show round ${whole(near)}`);
      button.addEventListener("click", () => go(near));
      missing.append(button);
    }
  }

  function drawStop([round, error, agents]) {
    if (error !== null) label.append(`, relative error ${show(error, 2)}`);
    const vectors = round < data.rounds ? data.vectors : [];
    if (round === data.rounds) label.append(". The run has ended, and these are its final values.");
    const headings = vectors.flatMap((name) => [
      element("th", "text range", data.levels ? `range of ${name}` : `${name} as sent`),
      element("th", "code", data.levels ? "code" : ""),
    ]);
    const rows = agents.map(([x, cells, frames]) => [
      [
        element("td", "state", x ? show(x[choice.selectedIndex]) : "not recorded"),
        ...vectors.flatMap((_, place) => vectorCells(cells[place], choice.selectedIndex, data.levels)),
      ],
      frames.map(([text, ...counts]) => [unpacked(text), ...counts]),
    ]);
    if (fill([element("th", "state", "x"), ...headings], rows)) {
      advise(round, "These frames are too long for the page to hold whole. This prints all their bits:");
    }
  }

  function drawBits(round) {
    const frames = (text) => (text ? text.split(",") : []).map(unpacked).map((bits) => [bits, bits.length]);
    fill([], roundBits[round].split(" ").map((text) => [[], frames(text)]));
    advise(round, "Of this round the page holds only the bits. This prints its codes and decoded values too:");
  }

  // Shows exactly the typed round, or says why it cannot. A nearby round is never substituted.
  function drawTyped() {
    const round = typedRound(typed.value);
    for (const part of [label, missing, table.tHead, table.tBodies[0]]) part.replaceChildren();
    if (round === null || round > data.rounds) {
      missing.append(`${round === null ? "Type a whole number." : "There is no such round."} This run has ${span}.`);
      return;
    }
    const place = stops.findLastIndex((stop) => stop <= round);
    shown = round;
    slider.value = place;
    slider.setAttribute("aria-valuetext", `round ${whole(round)}`);
    label.append(element("strong", "", `round ${whole(round)}`));
    if (stops[place] === round) return drawStop(data.stops[place]);
    if (round < roundBits.length) drawBits(round);
    else advise(round, "The page does not hold this round's frames, but the run's log does. This prints them:");
    offerNearest();
  }

  function draw() {
    drawTyped();
    keepNumbersWhole(section);
  }

  function go(round) {
    typed.value = round;
    draw();
  }

  let timer = null;
  function pause() {
    clearInterval(timer);
    timer = null;
    play.textContent = "Play";
  }
  play.addEventListener("click", () => {
    if (timer) return pause();
    if (shown === data.rounds) go(0);
    play.textContent = "Pause";
    timer = setInterval(() => {
      go(after());
      if (shown === data.rounds) pause();
    }, 160);
  });
  slider.addEventListener("input", () => go(stops[slider.value]));
  // A typed round may lie between two stops, and the slider's own step would then skip one of them.
  slider.addEventListener("keydown", (event) => {
    const next = { ArrowLeft: before, ArrowDown: before, ArrowRight: after, ArrowUp: after }[event.key];
    if (!next) return;
    event.preventDefault();
    go(next());
  });
  typed.addEventListener("focus", pause);
  typed.addEventListener("input", draw);
  choice.addEventListener("change", draw);
  go(stops[0]);
}

// The URL holds the chosen tab, as in #run-2, so that a reload or a bookmark keeps it.
function startTabs() {
  const tabs = [...document.querySelectorAll("nav button")];
  const runs = document.querySelectorAll("article");
  function choose() {
    const chosen = Math.max(0, tabs.findIndex((_, index) => location.hash === `#run-${index + 1}`));
    tabs.forEach((tab, index) => {
      tab.setAttribute("aria-pressed", index === chosen);
      runs[index].hidden = index !== chosen;
    });
  }
  tabs.forEach((tab, index) =>
    tab.addEventListener("click", () => {
      location.replace(`#run-${index + 1}`);
      choose();
    }),
  );
  addEventListener("hashchange", choose);
  choose();
}

document.querySelectorAll(".rounds").forEach(startSlider);
startTabs();
keepNumbersWhole(document.querySelector("main"));
// Expands all collapsed sections for printing.
addEventListener("beforeprint", () => document.querySelectorAll("details").forEach((details) => (details.open = true)));
