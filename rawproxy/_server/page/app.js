// Clients choose much of what is shown here, so strings only ever become text nodes.

const POLL_MS = 1500;
const TIMEOUT_MS = 5000;
const MOST_MODELS = 6; // healthy ones, for each upstream
const LONGEST_NAME = 56;
const CLIENT_LEFT = 499;
const KEPT = "rawproxy-admin-key";
const NONE = "–";
const PARTS = "connection unreachable notices summary upstreams chart recent usage".split(" ");

const $ = (id) => document.getElementById(id);
let key = sessionStorage.getItem(KEPT) ?? "";
let latest, timer, underWay;

// Elements

function build(node, attributes, children) {
  if (typeof attributes === "string") attributes = attributes ? { class: attributes } : {};
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children.flat(Infinity).filter(Boolean));
  return node;
}
const h = (tag, attributes, ...rest) => build(document.createElement(tag), attributes, rest);
const svg = (tag, attributes, ...rest) =>
  build(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, rest);
const shorten = (name) =>
  name.length > LONGEST_NAME ? `${name.slice(0, LONGEST_NAME - 17)}…${name.slice(-16)}` : name;
const code = (name = "") => h("code", { title: name }, shorten(name));
const small = (...text) => h("small", "", text);
const soft = (text) => h("span", "soft", text);
const badge = (tone, text) => h("span", `badge ${tone}`, text);
const note = (tone, label, text) => text && h("p", `note ${tone}`, h("b", "", label), " ", text);

// Changes only what differs. Nodes that stay let the browser keep the reader's place.
function patch(node, fresh) {
  const wanted = [...fresh.childNodes];
  const ids = new Set(wanted.map((child) => child.dataset?.id));
  for (const old of [...node.children]) if (!ids.has(old.dataset.id)) old.remove();
  let old = node.firstChild;
  for (const child of wanted) {
    if (old?.nodeName !== child.nodeName || old.dataset?.id !== child.dataset?.id) {
      node.insertBefore(child, old);
      continue;
    }
    if (!old.isEqualNode(child)) update(old, child);
    old = old.nextSibling;
  }
  while (node.childNodes.length > wanted.length) node.lastChild.remove();
}

function update(node, fresh) {
  if (node instanceof Text) return void (node.data = fresh.data);
  for (const { name } of [...node.attributes]) {
    if (!fresh.hasAttribute(name)) node.removeAttribute(name);
  }
  for (const { name, value } of fresh.attributes) node.setAttribute(name, value);
  patch(node, fresh);
}

const isSelected = (node) => !getSelection().isCollapsed && getSelection().containsNode(node, true);

const put = (id, content) => patch($(id), h("div", "", content));
const show = (id, content) => isSelected($(id)) || put(id, content);

// A column is [label, function of a row, class].
function table(columns, rows, idOf) {
  const cell = (tag, [label, , kind = ""], content) =>
    h(tag, { "data-label": label, class: kind }, content);
  const line = (row) =>
    h("tr", { "data-id": idOf(row) }, columns.map((each) => cell("td", each, each[1](row))));
  const head = h("tr", "", columns.map((each) => cell("th", each, each[0])));
  return h("table", "", h("thead", "", head), h("tbody", "", rows.map(line)));
}

// Words and numbers

const count = (n) => n?.toLocaleString("en") ?? NONE;
const brief = (n) => n.toLocaleString("en", { notation: "compact", maximumFractionDigits: 1 });
const plural = (n, word) => `${count(n)} ${word}${n === 1 ? "" : "s"}`;
const clock = (seconds) => new Date(seconds * 1000).toLocaleTimeString("en-GB");
const date = (text) =>
  new Date(text).toLocaleString("en-GB", { dateStyle: "medium", timeStyle: "short" });
const sum = (rows, name) => rows.reduce((total, row) => total + (row[name] ?? 0), 0);
const words = (name) => name.replace(/[_-]/g, " ");
const counted = (counts = {}) =>
  Object.entries(counts).map(([name, n]) => (n > 1 ? `${name} ×${n}` : name));

function duration(ms) {
  if (ms === undefined) return NONE;
  return ms < 999.5 ? `${+ms.toFixed(ms < 10 ? 1 : 0)} ms` : `${+(ms / 1000).toFixed(2)} s`;
}

function dollars(n) {
  if (n > 0 && n < 0.0001) return "<$0.0001";
  if (n > 0 && n < 1) return `$${n.toFixed(4)}`;
  return n.toLocaleString("en", { style: "currency", currency: "USD" });
}

function cost(rows) {
  const unpriced = sum(rows, "requests_unpriced");
  if (rows.every((row) => row.cost_usd === null)) return soft(rows.length ? "unknown" : NONE);
  const rest = unpriced && small(`unknown for ${plural(unpriced, "request")}`);
  return [dollars(sum(rows, "cost_usd")), rest];
}

function firstTokens(requests) {
  const timed = requests.filter((request) => request.ttft_ms !== undefined);
  const sorted = timed.map((request) => request.ttft_ms).sort((a, b) => a - b);
  const rank = (share) => sorted[Math.ceil(share * sorted.length) - 1];
  return { timed, median: rank(0.5), slow: rank(0.95), slowest: rank(1) };
}

const hasFailed = ({ status, error }) => status !== CLIENT_LEFT && (status >= 400 || !!error);

// The page's parts

function notices({ store, recording, log_lines_dropped: dropped }) {
  const notice = (title, text) => h("p", "notice warn", h("b", "", title), " ", text);
  const lost = recording?.lost ? `${plural(recording.lost, "recording")} lost.` : "";
  return [
    store !== "ready" && notice(`The store is ${store}.`, "Replicas may not share their state."),
    recording?.error
      ? notice("Recording is failing.", `${recording.error}. ${lost}`)
      : lost && notice("Recording has gaps.", lost),
    dropped && notice(`${plural(dropped, "log line")} dropped.`, "The log's reader fell behind."),
  ];
}

function summary({ usage, open_streams, open_connections }, requests) {
  const tile = (label, value, detail, tone = "") =>
    h("div", tone, h("dt", "", label), h("dd", "", value, detail && small(detail)));
  const { median, slow } = firstTokens(requests);
  const failed = requests.filter(hasFailed).length;
  const [read, written] = [sum(usage, "tokens_in"), sum(usage, "tokens_out")];
  return [
    tile("Answered", count(sum(usage, "requests")), "since the start"),
    tile("Failed", count(failed), `of the last ${count(requests.length)}`, failed ? "bad" : ""),
    tile("Streaming now", count(open_streams), plural(open_connections, "open connection")),
    tile("Median first token", duration(median), slow && `95% within ${duration(slow)}`),
    tile("Tokens", brief(read + written), `${brief(read)} in, ${brief(written)} out`),
    tile("Cost", cost(usage)),
  ];
}

function health(kind, name, { state, refusal, returns_in_seconds: wait }, detail) {
  const tone = { ready: "good", disabled: "bad" }[state] ?? "warn";
  const back = wait !== undefined && `back in ${Math.ceil(wait)} s`;
  const details = [back, refusal, detail].filter(Boolean).map((text) => ` · ${text}`).join("");
  const condition = h("span", `state ${tone}`, h("b", "", state), details);
  return h("li", "", small(kind), code(name), condition);
}

function keyHealth(each) {
  if (each.models) {
    const out = ([model, bench]) => health("Key", each.name, bench, `for ${shorten(model)}`);
    return Object.entries(each.models).map(out);
  }
  const left = each.balance === undefined ? "" : `, balance ${brief(each.balance)}`;
  return health("Key", each.name, each, `${brief(each.tokens_used)} tokens${left}`);
}

function modelHealth([name, model]) {
  const { state, replies, failures_in_a_row: failures } = model;
  if (!failures) return health("Model", name, model, `${count(replies)} answered`);
  const shown = { ...model, state: state === "ready" ? "failing" : state };
  return health("Model", name, shown, `${plural(failures, "failure")} in a row`);
}

function verdict(keys, models, last) {
  const isOut = (each) => each.state !== "ready";
  const isOutForAll = (each) => isOut(each) && !each.models;
  const isFailing = (each) => each.failures_in_a_row;
  if (keys.length && keys.every(isOutForAll)) return ["bad", "No key ready"];
  if (models.length && models.every(isOut)) return ["bad", "Resting"];
  if (keys.some(isOut) || models.some(isFailing)) return ["warn", "Degraded"];
  if (models.length) return ["good", "Healthy"];
  return ["", last ? "No answer yet" : "Not used yet"];
}

function upstream([name, { url, dialect, keys, models, last_failure: last }]) {
  const all = Object.entries(models); // the least recently used first
  const listed = all
    .filter(([, model], index) => model.failures_in_a_row || index >= all.length - MOST_MODELS)
    .sort(([a], [b]) => a.localeCompare(b));
  const state = badge(...verdict(keys, Object.values(models), last));
  return h("article", { "data-id": name },
    h("div", "name", h("h3", "", name), small(url, dialect && ` · ${dialect}`), state),
    h("ul", "", keys.map(keyHealth), listed.map(modelHealth)),
    all.length > listed.length && small(`and ${plural(all.length - listed.length, "more model")}`),
    last && small(`Last failure ${date(last.at)}: ${words(last.reason)} (${last.status}) on `,
      code(last.model)));
}

function chart(requests) {
  const { timed, median, slow, slowest } = firstTokens(requests);
  if (!timed.length) return h("p", "nothing", "No recent request has had a first token.");
  const width = Math.max($("chart").clientWidth - 36, 240), height = width < 400 ? 220 : 280;
  const left = 66, right = width - 8, top = 10, bottom = height - 42;
  const quarter = Math.max(slowest, 4) / 4, power = 10 ** Math.floor(Math.log10(quarter));
  const step = power * [1, 2, 5, 10].find((factor) => factor * power >= quarter);
  const steps = Math.ceil(slowest / step) || 1;
  const end = timed[0].at, span = Math.max(end - timed.at(-1).at, 10);
  const x = (at) => right - ((end - at) / span) * (right - left);
  const y = (ms) => bottom - (ms / (steps * step)) * (bottom - top);
  const dot = ({ at, ttft_ms }) => svg("circle", { cx: x(at), cy: y(ttft_ms), r: 3 });
  const level = (ms, kind) =>
    svg("line", { x1: left, x2: right, y1: y(ms), y2: y(ms), class: kind });
  const text = (x, y, anchor, content, more) =>
    svg("text", { x, y, "text-anchor": anchor, ...more }, content);
  const label = `First-token time of ${plural(timed.length, "request")}: `
    + `median ${duration(median)}, 95th percentile ${duration(slow)}, most ${duration(slowest)}.`;
  return [
    h("figcaption", "",
      h("span", "median", "Median ", h("b", "", duration(median))),
      h("span", "slow", "95th percentile ", h("b", "", duration(slow))),
      soft(plural(timed.length, "recent request"))),
    svg("svg", { viewBox: `0 0 ${width} ${height}`, role: "img", "aria-label": label },
      svg("g", "", Array.from({ length: steps + 1 }, (_, i) =>
        [level(i * step, "grid"), text(left - 8, y(i * step) + 4, "end", duration(i * step))])),
      ["start", "middle", "end"].map((anchor, i) => {
        const at = end - span + (i * span) / 2;
        return text(x(at), bottom + 18, anchor, clock(at));
      }),
      text((left + right) / 2, height - 4, "middle", "When the request ended"),
      text(-(top + bottom) / 2, 10, "middle", "First token", { transform: "rotate(-90)" }),
      svg("g", "", timed.map(dot)),
      level(slow, "slow"), level(median, "median")),
  ];
}

function outcome(request) {
  const { status } = request;
  if (status === CLIENT_LEFT) return badge("", "Client left");
  if (!hasFailed(request)) return badge("good", `${status} OK`);
  const word = status < 400 ? "Cut off" : status < 500 ? "Refused" : "Failed";
  return badge("bad", `${status} ${word}`);
}

function answerer({ status, upstream, upstream_model, model }) {
  if (!upstream) return soft(NONE);
  if (status >= 400) return small(`last tried ${upstream}`);
  return [upstream, small(code(upstream_model ?? model))];
}

function notes({ error, failed = [], repairs, dropped, changed = [] }) {
  const attempt = (text) =>
    text.replace(/^(.*):(\d+):([^:]*)$/s, (_, target, status, reason) =>
      `${shorten(target)}: ${words(reason)} (${status})`);
  return [
    note("bad", "Error", error),
    failed.map((text) => note("warn", "Failed attempt", attempt(text))),
    note("", "Repaired", counted(repairs).join(", ")),
    note("", "Adjusted", changed.join(", ")),
    note("", "Left out", counted(dropped).join(", ")),
  ];
}

function requestCost({ cost_usd, upstream, status }) {
  if (cost_usd !== undefined) return dollars(cost_usd);
  return soft(upstream && (status < 400 || status === CLIENT_LEFT) ? "unknown" : NONE);
}

const REQUEST_COLUMNS = [
  ["Time", (r) => soft(clock(r.at))],
  ["Client", (r) => r.client ?? soft(NONE)],
  ["Model", (r) => (r.model ? code(r.model) : small(`${r.method} ${r.route}`))],
  ["Answered by", answerer],
  ["Status", outcome],
  ["First token", (r) => [duration(r.ttft_ms), small(`${duration(r.total_ms)} total`)], "number"],
  ["Tokens", (r) => (r.tokens_in ?? r.tokens_out) === undefined ? soft(NONE)
    : [`${count(r.tokens_in)} in`, small(`${count(r.tokens_out)} out`)], "number"],
  ["Cost", requestCost, "number"],
  ["Notes", notes],
];

function recent(requests) {
  const rows = $("troubled").checked ? requests.filter((r) => hasFailed(r) || r.failed) : requests;
  if (!rows.length) return h("p", "nothing", "No recent request failed or was tried again.");
  return table(REQUEST_COLUMNS, rows.slice(0, +$("most").value), (r) => `${r.at} ${r.request_id}`);
}

function usage(rows) {
  if (!rows.length) return h("p", "nothing", "No backend has answered yet.");
  const names = $("grouping").value.split(" "), groups = new Map();
  const idOf = (row) => JSON.stringify(names.map((name) => row[name]));
  for (const row of rows) groups.set(idOf(row), [...(groups.get(idOf(row)) ?? []), row]);
  const named = {
    client: ["Client", ([row]) => row.client || soft("unnamed")],
    upstream: ["Upstream", ([row]) => row.upstream],
    model: ["Model", ([row]) => code(row.model)],
  };
  const total = (label, name) => [label, (group) => count(sum(group, name)), "number"];
  const columns = [
    ...names.map((name) => named[name]),
    total("Requests", "requests"), total("Tokens in", "tokens_in"),
    total("Of those, cached", "tokens_cached"), total("Tokens out", "tokens_out"),
    ["Cost", cost, "number"],
  ];
  const sorted = [...groups.keys()].sort().map((id) => groups.get(id));
  return table(columns, sorted, ([row]) => idOf(row));
}

function example() {
  const body = { model: "MODEL", stream: true, messages: [{ role: "user", content: "Hi" }] };
  return [
    `curl -N ${new URL("v1/chat/completions", location.href)}`,
    ...(key ? ['-H "authorization: Bearer $KEY"'] : []),
    "-H 'content-type: application/json'",
    `-d '${JSON.stringify(body)}'`,
  ].join(" \\\n  ");
}

function render() {
  if (!latest) return;
  const requests = latest.recent
    .map(([at, fields]) => ({ ...fields, at }))
    .filter(({ route }) => route !== "/dashboard/data") // how this page learns that it needs a key
    .reverse();
  $("board").classList.toggle("quiet", !requests.length && !latest.usage.length);
  show("notices", notices(latest));
  show("summary", summary(latest, requests));
  show("example", example());
  show("upstreams", Object.entries(latest.upstreams).map(upstream));
  show("chart", chart(requests));
  show("recent", recent(requests));
  show("usage", usage(latest.usage));
  show("about", `Totals are this process's, since ${date(latest.since)}. Times are local.`);
}

// Polling, and the key

function setKey(value) {
  key = value;
  if (key) sessionStorage.setItem(KEPT, key);
  else sessionStorage.removeItem(KEPT);
  $("forget").hidden = !key;
}

function askForKey(refusal) {
  stop();
  setKey("");
  latest = undefined;
  for (const id of PARTS) $(id).replaceChildren();
  $("board").hidden = true;
  $("login").hidden = false;
  $("refusal").textContent = refusal;
  $("key").focus();
}

function stop() {
  clearTimeout(timer);
  underWay?.abort();
}

async function poll() {
  stop();
  if (document.hidden) return put("connection", badge("", "Paused"));
  const mine = (underWay = new AbortController());
  const signal = AbortSignal.any([mine.signal, AbortSignal.timeout(TIMEOUT_MS)]);
  const headers = key ? { authorization: `Bearer ${key}` } : {};
  try {
    const reply = await fetch("dashboard/data", { headers, signal, cache: "no-store" });
    if (reply.status === 401) return askForKey(key && "The proxy does not know that key.");
    if (reply.status === 403) return askForKey("That key is valid, but it is not an admin's.");
    if (!reply.ok) throw new Error(`status ${reply.status}`);
    latest = await reply.json();
  } catch {
    if (mine.signal.aborted) return;
    const age = latest ? ` What you see is from ${clock(latest.now)}.` : "";
    put("connection", badge("bad", "Unreachable"));
    put("unreachable", h("p", "notice bad", `The proxy is not answering.${age} Trying again.`));
    timer = setTimeout(poll, POLL_MS);
    return;
  }
  timer = setTimeout(poll, POLL_MS);
  setKey(key);
  $("login").hidden = true;
  $("board").hidden = false;
  $("unreachable").replaceChildren();
  const isHeld = isSelected($("board"));
  put("connection", isHeld ? badge("warn", "Selection held") : badge("good", "Live"));
  render();
}

$("login").addEventListener("submit", (event) => {
  event.preventDefault();
  key = $("key").value.trim();
  $("key").value = $("refusal").textContent = "";
  poll();
});
$("forget").addEventListener("click", () => askForKey(""));
$("board").addEventListener("change", () => {
  getSelection().removeAllRanges();
  render();
});
addEventListener("resize", render);
document.addEventListener("visibilitychange", () => (key || $("login").hidden) && poll());
poll();
