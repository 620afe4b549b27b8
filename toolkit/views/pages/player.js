"use strict";
// Plays the tracks that toolkit/views/animation/page.py records. Times are seconds of film.
// Users' text only ever goes into textContent.

const show = JSON.parse(document.getElementById("show").textContent);
const byId = (id) => document.getElementById(id);
const calm = matchMedia("(prefers-reduced-motion: reduce)");
const NOBODY = -1, BUSY = 1, TEAM = 2, QUEUE_SLOT = 19;
const LEAST_ZOOM = 0.66, MOST_ZOOM = 1.4;
const SHAPES = [
  "circle(50%)",
  "inset(6%)",
  "polygon(50% 0, 100% 95%, 0 95%)",
  "polygon(50% -8%, 108% 50%, 50% 108%, -8% 50%)",
  "polygon(0 5%, 100% 5%, 50% 100%)",
  "polygon(25% 5%, 75% 5%, 100% 50%, 75% 95%, 25% 95%, 0 50%)",
];

const player = { act: 0, now: 0, pace: 1, isPlaying: !calm.matches, films: [], followed: null, pointed: null };

function make(parent, tag, className, text) {
  const element = parent.appendChild(document.createElement(tag));
  if (className) element.className = className;
  if (text !== undefined) element.textContent = text;
  return element;
}

function makeSvg(parent, tag, attributes) {
  const element = parent.appendChild(document.createElementNS(byId("queues").namespaceURI, tag));
  for (const [key, value] of Object.entries(attributes)) element.setAttribute(key, value);
  return element;
}

function place(element, left, top, width, height = width) {
  Object.assign(element.style, { left: `${left}px`, top: `${top}px`, width: `${width}px`, height: `${height}px` });
  return element;
}

function write(element, text) {
  if (element.textContent !== text) element.textContent = text;
}

function countUpTo(length, isReached) {
  let low = 0, high = length;
  while (low < high) {
    const middle = (low + high) >> 1;
    if (isReached(middle)) low = middle + 1;
    else high = middle;
  }
  return low;
}

function valueAt([times, values], now) {
  return values[Math.max(countUpTo(times.length, (n) => times[n] <= now) - 1, 0)];
}

function dress(element, look) {
  const [, fill, edge, sign] = show.looks[look];
  Object.assign(element.style, { background: fill, borderColor: edge, color: sign === "×" ? "#fff" : "#4d565f" });
  element.textContent = "patient" in element.dataset ? "" : sign;
}

function mark(element, kind) {
  element.style.setProperty("--colour", show.colours[kind]);
  element.style.setProperty("--shape", SHAPES[kind]);
}

function pointAlong(points, share) {
  const lengths = points.slice(1).map(([x, y], n) => Math.hypot(x - points[n][0], y - points[n][1]));
  let left = share * lengths.reduce((a, b) => a + b), n = 0;
  while (n < lengths.length - 1 && left > lengths[n]) left -= lengths[n++];
  return points[n].map((from, axis) => from + (points[n + 1][axis] - from) * (left / (lengths[n] || 1)));
}

class Film {
  constructor(data, title) {
    this.data = data;
    this.element = make(byId("films"), "section", "film");
    const heading = make(this.element, "div", "row");
    if (title) make(heading, "h2", "", title);
    this.title = title;
    this.present = make(heading, "span", "present");
    this.frame = make(this.element, "div", "frame");
    this.board = make(this.frame, "div", "board");
    const size = { width: data.size[0], height: data.size[1], "aria-hidden": true };
    const roads = makeSvg(this.board, "svg", size);
    for (const road of Object.values(data.roads).filter((road) => road.width)) {
      const usual = { stroke: road.isMinor ? "#e3e7eb" : "#b4bcc4", "stroke-width": road.width };
      const otherWay = { stroke: "#e69f00", "stroke-width": 2, "stroke-dasharray": "7 5" };
      makeSvg(roads, "polyline", { points: road.points, ...(road.isOtherWay ? otherWay : usual) });
      makeSvg(roads, "polygon", { points: road.head, fill: "#5c6670" });
    }
    this.cards = data.stations.map((station, index) => this.makeCard(station, index));
    this.teams = makeSvg(makeSvg(this.board, "svg", { ...size, class: "teams" }), "path", {});
    this.travellers = [];
    const gauges = make(this.element, "div", "gauges");
    this.gauges = data.gauges.map(() => {
      const gauge = make(gauges, "div", "gauge");
      return [make(gauge, "b"), make(make(gauge, "div", "bar"), "i"), make(gauge, "small")];
    });
  }

  makeCard(station, index) {
    const card = place(make(this.board, "div", "station"), ...station.corner, ...this.data.card);
    Object.assign(card, { tabIndex: 0, role: "group", ariaLabel: station.name });
    card.dataset.station = index;
    card.style.order = station.corner[0];
    make(card, "span", "name", station.name);
    const waiting = make(card, "span", "waiting");
    Object.assign(waiting.style, { left: `${this.data.countPlace[0]}px`, top: `${this.data.countPlace[1]}px` });
    return {
      card,
      waiting,
      captions: [make(card, "span", "staff"), make(card, "span", "waits")],
      servers: station.places.map((corner) => place(make(card, "span", "place server"), ...corner, station.size)),
      queue: this.data.queuePlaces.map(([x, y]) => place(make(card, "span", "place"), x - QUEUE_SLOT / 2, y - QUEUE_SLOT / 2, QUEUE_SLOT)),
    };
  }

  // A hospital too wide to read is shown as a column of its stations, without the roads.
  fit() {
    const room = this.element.clientWidth, [width, height] = this.data.size;
    const isStacked = (this.isStacked = room / width < LEAST_ZOOM), card = this.data.card[0] + 8;
    const inColumns = room / card / Math.max(Math.floor(room / card), 1);
    const whole = Math.min(room / width, Math.max((innerHeight - 300) / height, 1));
    const zoom = Math.min(isStacked ? inColumns : whole, MOST_ZOOM);
    this.element.classList.toggle("stacked", isStacked);
    Object.assign(this.board.style, { width: `${isStacked ? room / zoom : width}px`, height: isStacked ? "auto" : `${height}px`, transform: `scale(${zoom})` });
    Object.assign(this.frame.style, { width: `${this.board.offsetWidth * zoom}px`, height: `${this.board.offsetHeight * zoom}px` });
  }

  draw(now) {
    const { data } = this, chosen = player.pointed?.patient ?? player.followed;
    const late = new Set(valueAt(data.late, now)), away = this.drawTravellers(now, chosen);
    const leaders = new Map(), members = [];
    const followedAt = this.stepsOf(player.followed, now).find(([, , , ended]) => ended === null || ended > now)?.[0];
    data.stations.forEach((station, index) => {
      const parts = this.cards[index], [waiting, inUse] = valueAt(station.counts, now), queue = valueAt(station.queue, now);
      const seat = (element, patient, look) => this.seat(element, patient, now, look, late.has(patient), away.has(patient), patient === chosen || patient === player.followed);
      station.servers.forEach((track, n) => {
        const [look, patient] = valueAt(track, now);
        seat(parts.servers[n], patient, look);
        const middle = () => station.places[n].map((x, axis) => x + station.corner[axis] + station.size / 2);
        if (look === BUSY) leaders.set(patient, middle);
        if (look === TEAM) members.push([patient, middle]);
      });
      parts.queue.forEach((element, n) => seat(element, queue[n] ?? NOBODY));
      write(parts.waiting, waiting ? `${waiting.toLocaleString("en")} wait` : "");
      valueAt(station.captions, now).forEach((text, n) => write(parts.captions[n], text));
      Object.assign(parts.card.dataset, { waiting, inUse });
      parts.card.classList.toggle("followed", index === followedAt);
    });
    const ties = members.filter(([patient]) => leaders.has(patient));
    this.teams.setAttribute("d", ties.map(([patient, middle]) => `M${middle()}L${leaders.get(patient)()}`).join(""));
    write(this.present, valueAt(data.present, now));
    data.gauges.forEach((track, n) => {
      const [title, strain, words] = valueAt(track, now), [heading, bar, note] = this.gauges[n];
      write(heading, title);
      write(note, words);
      Object.assign(bar.style, { width: `${Math.min(50 * strain, 100)}%`, background: strain > 1 ? "#d55e00" : "#0072b2" });
    });
  }

  seat(element, patient, now, look, isLate, isAway, isChosen) {
    const kind = patient in this.data.kinds ? valueAt(this.data.kinds[patient], now) : undefined;
    const state = `${patient} ${kind} ${look} ${isLate} ${isAway} ${isChosen}`;
    if (element.state === state) return;
    element.state = state;
    if (patient in this.data.patients) {
      element.dataset.patient = patient;
      mark(element, kind);
    } else delete element.dataset.patient;
    if (look !== undefined) dress(element, look);
    for (const [name, isOn] of [["late", isLate], ["away", isAway], ["chosen", isChosen]]) element.classList.toggle(name, isOn);
  }

  // Gives the patients who are on a road.
  drawTravellers(now, chosen) {
    const { moves, roads } = this.data, upTo = (time) => countUpTo(moves.length, (n) => moves[n][0] <= time);
    const moving = calm.matches || this.isStacked ? [] : moves.slice(upTo(now - show.travel), upTo(now));
    while (this.travellers.length < moving.length) this.travellers.push(make(this.board, "span", "place travelling"));
    this.travellers.forEach((element, n) => {
      element.hidden = n >= moving.length;
      if (element.hidden) return;
      const [time, patient, road, isLate] = moving[n], [x, y] = pointAlong(roads[road].points, (now - time) / show.travel);
      this.seat(element, patient, now, undefined, Boolean(isLate), false, patient === chosen);
      element.style.transform = `translate(${x}px, ${y}px)`;
    });
    return new Set(moving.map(([, patient]) => patient));
  }

  stepsOf(patient, now) {
    return (this.data.patients[patient]?.[2] ?? []).filter(([, reached]) => reached <= now);
  }

  duration(seconds) {
    const { scale } = this.data, [length, word] = scale.find(([length]) => seconds >= 2 * length) ?? scale.at(-1);
    const amount = seconds / length;
    return `${amount.toLocaleString("en", { maximumFractionDigits: amount < 10 ? 1 : 0 })} ${word}`;
  }

  // The latest first.
  storyOf(patient, now) {
    const steps = this.stepsOf(patient, now);
    if (!steps.length) return [patient in this.data.patients ? "Has not come yet." : "Is not in sight here."];
    const lines = steps.map(([station, reached, started, ended, outcome, released]) => {
      const hasStarted = started !== null && started <= now, hasEnded = ended !== null && ended <= now;
      const waited = this.duration((hasStarted ? started : now) - reached), took = this.duration((hasEnded ? ended : now) - started);
      if (station === NOBODY) return hasEnded ? `A delay of ${took}.` : `In a delay, for ${took} so far.`;
      const name = this.data.stations[station].name, wait = started > reached ? `waited ${waited}` : "no wait";
      if (!hasStarted) return `${name}: waiting, for ${waited} so far.`;
      const stayed = hasEnded && released > ended ? `, and stayed on for ${this.duration(Math.min(released, now) - ended)}${released > now ? " so far" : ""}` : "";
      return `${name}: ${wait}, ${outcome || (hasEnded ? `seen for ${took}` : `being seen, for ${took} so far`)}${stayed}.`;
    });
    const ended = steps.at(-1)[3] === null ? null : Math.max(...steps.map((step) => step[5] ?? -Infinity)), came = `Came ${this.duration(now - this.data.patients[patient][1])} ago.`;
    return [...(ended !== null && ended <= now ? ["Has left."] : []), ...lines.reverse(), came];
  }

  storyOfStation(index, now) {
    const station = this.data.stations[index], [waiting, inUse] = valueAt(station.counts, now), counts = new Map();
    for (const track of station.servers) {
      const words = show.looks[valueAt(track, now)[0]][0];
      counts.set(words, (counts.get(words) ?? 0) + 1);
    }
    const servers = [...counts].map(([words, count]) => `${count} ${words}`).join(", ");
    const lines = [`${waiting} waiting and ${inUse} in use: ${servers}.`, ...valueAt(station.captions, now).filter(Boolean)];
    const first = this.stepsOf(valueAt(station.queue, now)[0], now).at(-1);
    return first ? [...lines, `The first in the queue has waited ${this.duration(now - first[1])}.`] : lines;
  }
}

function tell() {
  const { pointed, followed, films, now } = player, patient = pointed ? pointed.patient : followed;
  let who = "Point at a patient or a station for its story. Click a patient to follow them.", lines = [];
  if (patient !== null && patient !== undefined) {
    const film = films.find(({ data }) => patient in data.patients), name = film?.data.pathways[film.data.patients[patient][0]];
    who = `${patient === followed ? "Following patient" : "Patient"} ${patient}, ${name}`;
    lines = films.length > 1 ? films.map((each) => `${each.title}: ${each.storyOf(patient, now).join(" ")}`) : film.storyOf(patient, now);
  } else if (pointed) {
    who = pointed.film.data.stations[pointed.station].name;
    lines = pointed.film.storyOfStation(pointed.station, now);
  }
  write(byId("who"), who);
  byId("unfollow").hidden = followed === null;
  const told = byId("told");
  while (told.children.length > lines.length) told.lastChild.remove();
  lines.forEach((line, n) => write(told.children[n] ?? make(told, "li"), line));
}

function draw() {
  const clock = valueAt(player.films[0].data.clock, player.now);
  player.films.forEach((film) => film.draw(player.now));
  write(byId("clock"), clock);
  write(byId("play"), player.isPlaying ? "Pause" : "Play");
  Object.assign(byId("time"), { value: player.now, ariaValueText: clock });
  tell();
}

function drawTimeline(act) {
  const moments = Array.from({ length: 501 }, (_, n) => (act.seconds * n) / 500);
  const waiting = (film, now) => film.stations.reduce((sum, station) => sum + valueAt(station.counts, now)[0], 0);
  const lines = act.films.map((film) => moments.map((now) => waiting(film, now))), most = Math.max(...lines.flat());
  byId("queues").replaceChildren();
  lines.forEach((line, n) => {
    const points = ["0,100", ...line.map((count, x) => `${2 * x},${100 - (95 * count) / (most || 1)}`), "1000,100"];
    makeSvg(byId("queues"), "polygon", { points: points.join(" "), fill: ["#56b4e9", "#e69f00"][n], opacity: 0.55 });
  });
  write(byId("most"), most ? `waiting: up to ${most.toLocaleString("en")}${lines.length > 1 ? " (first blue, second orange)" : ""}` : "nobody waits");
}

function drawLegend(films) {
  byId("legend").replaceChildren();
  const entry = (words, className) => {
    const item = make(byId("legend"), "li"), icon = make(item, "span", className);
    make(item, "span", "", words);
    return icon;
  };
  const patient = (words, kind, className) => {
    const icon = entry(words, className);
    icon.dataset.patient = "";
    mark(icon, kind);
  };
  films[0].labels.forEach((label, kind) => patient(label, kind, "place"));
  if (films[0].gauges.length) patient("past a norm", 0, "place late");
  for (const look of new Set(films.flatMap((film) => film.looks))) dress(entry(show.looks[look][0], "place server"), look);
  if (films.some((film) => Object.values(film.roads).some((road) => road.isOtherWay))) {
    const dashes = entry("the way of those who are turned away or give up", "");
    Object.assign(dashes.style, { display: "inline-block", width: "18px", borderTop: "2px dashed #e69f00" });
  }
}

function begin(number) {
  const act = show.acts[number], order = ["First", "Second"];
  Object.assign(player, { act: number, now: 0, followed: null, pointed: null });
  byId("films").replaceChildren();
  player.films = act.films.map((data, n) => new Film(data, act.films.length > 1 ? `${order[n]}: ${data.name}` : ""));
  player.films.forEach((film) => film.fit());
  byId("time").max = act.seconds;
  byId("pace").replaceChildren(...act.paces.map(([factor, words]) => new Option(words, factor, false, factor === player.pace)));
  Object.assign(byId("caption"), { hidden: !act.caption, textContent: act.caption ?? "", className: act.passed ? "passed" : "" });
  [...byId("acts").children].forEach((button, n) => button.setAttribute("aria-current", n === number));
  drawTimeline(act);
  drawLegend(act.films);
  draw();
}

function change(changes) {
  Object.assign(player, changes);
  draw();
}

function pointedAt(target) {
  const film = player.films.find(({ element }) => element.contains(target));
  const patient = target.closest("[data-patient]")?.dataset.patient, station = target.closest(".station")?.dataset.station;
  if (!film || (patient ?? station) === undefined) return null;
  return patient === undefined ? { film, station: Number(station) } : { film, patient: Number(patient) };
}

const STEP_OF_KEY = { ArrowRight: 1, ArrowUp: 1, ArrowLeft: -1, ArrowDown: -1 };

function onKey(event) {
  const card = event.target.closest(".station"), step = STEP_OF_KEY[event.key];
  if (event.key === " " && !event.target.closest("button, select")) change({ isPlaying: !player.isPlaying });
  else if (event.key === "Escape") change({ followed: null, pointed: null });
  else if (step && event.target === byId("time")) change({ now: Math.min(Math.max(player.now + step, 0), show.acts[player.act].seconds) });
  else if (step && card) {
    const seats = [...card.querySelectorAll("[data-patient]")], at = seats.findIndex((seat) => seat.dataset.patient === String(player.pointed?.patient));
    change({ pointed: pointedAt(seats.at((at + step) % seats.length) ?? card) });
  } else if (event.key === "Enter" && card) change({ followed: player.pointed?.patient ?? player.followed, pointed: null });
  else return;
  event.preventDefault();
}

function play(before) {
  requestAnimationFrame((time) => {
    if (player.isPlaying) {
      const now = player.now + player.pace * Math.min((time - (before ?? time)) / 1000, 0.2), { seconds } = show.acts[player.act];
      if (now <= seconds) change({ now });
      else if (show.acts.length === 1) change({ now: 0 });
      else if (player.act + 1 < show.acts.length) begin(player.act + 1);
      else change({ now: seconds, isPlaying: false });
    }
    play(time);
  });
}

byId("acts").hidden = !show.acts[0].caption;
show.acts.forEach((act, n) => make(byId("acts"), "button", "", act.label).addEventListener("click", () => begin(n)));
byId("play").addEventListener("click", () => change({ isPlaying: !player.isPlaying, now: player.now % show.acts[player.act].seconds }));
byId("pace").addEventListener("change", (event) => change({ pace: Number(event.target.value) }));
byId("time").addEventListener("input", (event) => change({ now: Number(event.target.value) }));
byId("unfollow").addEventListener("click", () => change({ followed: null }));
for (const type of ["pointerover", "focusin"]) byId("films").addEventListener(type, (event) => change({ pointed: pointedAt(event.target) }));
for (const type of ["pointerleave", "focusout"]) byId("films").addEventListener(type, () => change({ pointed: null }));
byId("films").addEventListener("click", (event) => {
  const pointed = pointedAt(event.target);
  change({ pointed, followed: pointed?.patient ?? player.followed });
});
addEventListener("keydown", onKey);
addEventListener("resize", () => player.films.forEach((film) => film.fit()));
begin(0);
play();
