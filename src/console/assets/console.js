// What the pages do without a reload. Every page and form also works without this.

/**
 * @template {Element} T
 * @param {ParentNode} within
 * @param {string} selector
 * @param {new () => T} kind
 * @returns {T[]}
 */
function all(within, selector, kind) {
  return [...within.querySelectorAll(selector)].flatMap((it) => (it instanceof kind ? [it] : []));
}

/** @param {HTMLButtonElement} button */
function offerCopy(button) {
  const source = document.getElementById(button.dataset.copies ?? "");
  if (!source) return;
  button.hidden = false;
  button.addEventListener("click", async () => {
    try {
      await navigator.clipboard.writeText(source.textContent ?? "");
    } catch {
      // Over plain HTTP there is only the old way.
      getSelection()?.selectAllChildren(source);
      if (!document.execCommand("copy")) return;
    }
    button.textContent = "Copied";
    setTimeout(() => (button.textContent = "Copy"), 2000);
  });
}

/** @param {HTMLButtonElement} button */
function offerAnotherRow(button) {
  button.hidden = false;
  button.addEventListener("click", () => {
    const rows = all(button.parentElement ?? document, ".row", HTMLElement);
    const row = /** @type {HTMLElement} */ (rows[0].cloneNode(true));
    row.querySelectorAll(".error").forEach((it) => it.remove());
    for (const element of row.querySelectorAll("label, input, select")) {
      for (const name of ["for", "id", "name"]) {
        const value = element.getAttribute(name);
        if (value) element.setAttribute(name, value.replace(".0.", `.${rows.length}.`));
      }
      element.removeAttribute("aria-invalid");
      element.removeAttribute("aria-describedby");
      if (element instanceof HTMLInputElement) element.value = "";
      if (element instanceof HTMLSelectElement) element.selectedIndex = 0;
    }
    button.before(row);
    row.querySelector("input")?.focus();
  });
}

/** @param {HTMLElement} box */
function showMatchesAsTyped(box) {
  const form = /** @type {HTMLFormElement} */ (box.closest("form"));
  let [asked, timer] = ["", 0];
  const update = async () => {
    const body = new URLSearchParams({ keyId: location.pathname.split("/")[3] });
    for (const [name, value] of new FormData(form)) {
      if (/^(formToken|organizationId|allowedModels|deniedModels)$/.test(name)) body.set(name, String(value));
    }
    if (asked === String(body)) return;
    asked = String(body);
    const answer = await fetch("/console/keys/matches", { method: "POST", body, redirect: "manual" }).catch(() => null);
    // The server has escaped it.
    const html = answer?.ok ? await answer.text() : "";
    if (asked === String(body)) box.innerHTML = html;
  };
  form.addEventListener("input", () => {
    clearTimeout(timer);
    timer = setTimeout(update, 150);
  });
  update();
}

/** @param {SVGElement} chart */
function moveByArrowKeys(chart) {
  const columns = all(chart, ".column", SVGElement);
  chart.addEventListener("keydown", (event) => {
    const at = columns.findIndex((it) => it === document.activeElement);
    const to = { ArrowLeft: at - 1, ArrowRight: at + 1, Home: 0, End: columns.length - 1 }[event.key];
    if (to === undefined) return;
    event.preventDefault();
    columns[to]?.focus();
  });
}

/**
 * For a narrow screen, which has no room for the row of headings.
 * @param {HTMLTableElement} table
 */
function labelCells(table) {
  const headings = [...table.rows[0].cells].map((it) => it.textContent).reverse();
  for (const row of [...table.rows].slice(1)) {
    [...row.cells].reverse().forEach((cell, n) => headings[n] && (cell.dataset.label = headings[n]));
  }
  table.classList.add("labelled");
}

/**
 * A second click would replace the first one's answer, and with it a secret that is shown once.
 * @param {HTMLFormElement} form
 */
function sendOnce(form) {
  const buttons = all(form, "button:not([type])", HTMLButtonElement);
  form.addEventListener("submit", (event) => {
    if (buttons.some((it) => it.ariaDisabled)) event.preventDefault();
    buttons.forEach((it) => (it.ariaDisabled = "true"));
  });
  addEventListener("pageshow", () => buttons.forEach((it) => (it.ariaDisabled = null)));
}

/** What was typed, secrets aside, outlasts a sign-in that had expired when it was sent. */
function keepDrafts() {
  if (document.querySelector("[data-sign-in]")) return sessionStorage.setItem("resumed", "yes");
  const draft = sessionStorage.getItem("resumed") && sessionStorage.getItem(`draft ${location.pathname}`);
  sessionStorage.clear();
  const [form] = all(document, "[data-keeps-draft]", HTMLFormElement);
  if (!form) return;
  const fields = () =>
    /** @type {HTMLInputElement[]} */ (all(form, "[name]:not([type=hidden], [type=password])", HTMLElement));
  /** @type {[string, string, boolean][]} */
  const typed = JSON.parse(draft || "[]");
  for (const [name, value, checked] of typed) {
    if (!form.elements.namedItem(name)) all(form, "[data-adds-row]", HTMLElement)[0]?.click();
    Object.assign(fields().find((it) => it.name === name) ?? {}, { value, checked });
  }
  form.addEventListener("submit", () => {
    const values = fields().map((it) => [it.name, it.value, it.checked]);
    sessionStorage.setItem(`draft ${location.pathname}`, JSON.stringify(values));
  });
}

/**
 * The data of each event of a stream.
 * @param {ReadableStream<Uint8Array<ArrayBuffer>>} body
 * @returns {AsyncGenerator<string>}
 */
async function* events(body) {
  const reader = body.pipeThrough(new TextDecoderStream()).getReader();
  let rest = "";
  for (let read = await reader.read(); !read.done; read = await reader.read()) {
    const lines = (rest + read.value).split(/\r\n|\r|\n/);
    rest = lines.pop() ?? "";
    yield* lines.filter((it) => it.startsWith("data:")).map((it) => it.slice(5).trim());
  }
}

/** @param {HTMLFieldSetElement} controls */
function offerStreaming(controls) {
  const [button] = all(controls, "button", HTMLButtonElement);
  const [secret] = all(controls, "input", HTMLInputElement);
  const [section, alert, text, status] = all(document, "#answer, #answer > :not(h2)", HTMLElement);
  /** @type {AbortController | null} */
  let running = null;

  /** @param {AbortSignal} signal */
  const stream = async (signal) => {
    const typed = new FormData(controls.form ?? undefined);
    const messages = [{ role: "user", content: typed.get("prompt") }];
    const answer = await fetch(controls.dataset.streams ?? "", {
      method: "POST",
      headers: { authorization: `Bearer ${secret.value.trim()}`, "content-type": "application/json" },
      body: JSON.stringify({ model: String(typed.get("model")).trim() || undefined, messages, stream: true }),
      redirect: "manual",
      signal,
    });
    if (answer.type === "opaqueredirect") throw new Error("Your sign-in has expired. Reload the page.");
    const id = answer.headers.get("x-request-id");
    try {
      if (!answer.ok || !answer.body) throw new Error((await answer.json()).error?.message ?? answer.statusText);
      for await (const data of events(answer.body)) {
        const chunk = data && data !== "[DONE]" ? JSON.parse(data) : {};
        if (chunk.error) throw new Error(chunk.error.message);
        text.append(chunk.choices?.[0]?.delta?.content ?? "");
      }
    } finally {
      const link = Object.assign(document.createElement("a"), { href: `/console/requests/${id}`, textContent: id });
      status.replaceChildren("Its cost, and where it went: ", link);
    }
  };

  button.addEventListener("click", async () => {
    if (running) return running.abort();
    running = new AbortController();
    document.getElementById("explanation")?.setAttribute("hidden", "");
    [section.hidden, alert.hidden, button.textContent] = [false, true, "Stop"];
    [text.textContent, status.textContent] = ["", "Waiting for the answer…"];
    section.scrollIntoView({ block: "nearest" });
    await stream(running.signal).catch((/** @type {Error} */ error) => {
      if (!status.firstElementChild) status.textContent = "";
      [alert.hidden, alert.textContent] = [error.name === "AbortError", error.message.replaceAll("`", "")];
    });
    [running, button.textContent] = [null, "Send"];
  });
  secret.addEventListener("keydown", (event) => {
    if (event.key !== "Enter") return;
    event.preventDefault();
    button.click();
  });
  controls.hidden = false;
}

all(document, "[data-copies]", HTMLButtonElement).forEach(offerCopy);
all(document, "[data-adds-row]", HTMLButtonElement).forEach(offerAnotherRow);
all(document, "[data-streams]", HTMLFieldSetElement).forEach(offerStreaming);
all(document, "[role=region] table", HTMLTableElement).forEach(labelCells);
all(document, ".chart svg", SVGElement).forEach(moveByArrowKeys);
all(document, "form[method=post]", HTMLFormElement).forEach(sendOnce);
keepDrafts();
all(document, "[data-matches]", HTMLElement).forEach(showMatchesAsTyped);
all(document, "[aria-invalid], [data-sign-in] [type=password]", HTMLElement)[0]?.focus();
