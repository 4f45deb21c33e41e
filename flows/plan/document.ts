// A YAML file as values that know their line.
import { closeSync, openSync, readSync } from "node:fs";
import { type Document, isAlias, isMap, isNode, isScalar, isSeq, LineCounter, parseDocument, visit } from "yaml";
import { type ErrorCode, SvdError, toSvdError } from "../../format/error.js";
import { likelyMeant } from "../../format/likely-meant.js";
import { decodeText } from "../../format/text.js";
import { MiB } from "../../format/units.js";

const MOST_BYTES = MiB;
/** What aliases and merges may expand to, in values. */
const MOST_VALUES = 1_000_000;
const MOST_MERGE_DEPTH = 32;

export function mistake(file: string, line: number, reason: string, hint?: string, code?: ErrorCode): SvdError {
  return new SvdError(code ?? "INVALID_ARGUMENT", reason, { file: `${file}:${line}`, hint });
}

interface Source {
  file: string;
  lines: LineCounter;
  /** What each alias stands for. */
  targets: Map<unknown, unknown>;
  valueCount: number;
}

export class Value {
  /** What messages call it. */
  readonly label: string;
  readonly line: number;
  readonly #source: Source;
  readonly #node: unknown;

  constructor(source: Source, node: unknown, label: string, line: number) {
    this.#source = source;
    this.#node = source.targets.get(node) ?? node;
    this.label = label;
    this.line = line;
    if (++source.valueCount > MOST_VALUES) this.refuse("aliases expand to too much", undefined, "LIMIT");
  }

  refuse(reason: string, hint?: string, code?: ErrorCode): never {
    throw mistake(this.#source.file, this.line, reason, hint, code);
  }

  get isEmpty(): boolean {
    const node = this.#node;
    return !node || (isScalar(node) && node.type === "PLAIN" && /^(|~|null)$/.test(String(node.value)));
  }

  /** As it was typed: `1.10` and `no` are not a number and a truth value. */
  text(): string {
    if (this.isEmpty) this.refuse(`${this.label} is empty`);
    if (!isScalar(this.#node)) return this.refuse(`${this.label} must be text`, "Put it in quotes.");
    const text = String(this.#node.value);
    if (text.trim() === "") this.refuse(`${this.label} is empty`);
    if (/[\0\ufffd]/.test(text)) this.refuse(`${this.label} is not UTF-8 text`, "Save the file as UTF-8.");
    return text;
  }

  /** Reads the text with a parser that knows nothing of lines. */
  parsed<T>(parse: (text: string) => T): T {
    const text = this.text();
    try {
      return parse(text);
    } catch (thrown) {
      const { message, hint, code } = toSvdError(thrown);
      return this.refuse(message, hint, code);
    }
  }

  /** A lone word is a list of one. */
  items(label: string): Value[] {
    if (this.isEmpty) return [];
    if (isMap(this.#node)) this.refuse(`${this.label} must be a list`, "Begin each item with a dash.");
    const nodes = isSeq(this.#node) ? this.#node.items : [this.#node];
    return nodes.map((node) => this.#child(node, label, node));
  }

  /** With YAML's `<<` merged in. Each value is labelled by its key, and has the key's line. */
  entries(depth = 0): Map<string, Value> {
    const entries = new Map<string, Value>();
    if (this.isEmpty) return entries;
    if (!isMap(this.#node)) return this.refuse(`${this.label} must be a map of keys to values`);
    if (depth > MOST_MERGE_DEPTH) this.refuse("merges are nested too deeply", undefined, "LIMIT");
    for (const { key, value } of this.#node.items) {
      const name = this.#child(key, "a key", key).text();
      const child = this.#child(value, name, key);
      if (entries.has(name)) child.refuse(`'${name}' is given twice`);
      entries.set(name, child);
    }
    const merge = entries.get("<<");
    entries.delete("<<");
    for (const merged of merge && isSeq(merge.#node) ? merge.items("<<") : merge ? [merge] : []) {
      for (const [name, value] of merged.entries(depth + 1)) if (!entries.has(name)) entries.set(name, value);
    }
    return entries;
  }

  /** The entries of a map that may have no other keys than these. One without a value is left out, or refused. */
  fields<Key extends string>(keys: readonly Key[], neverEmpty: readonly Key[] = []): Partial<Record<Key, Value>> {
    const entries = [...this.entries()];
    for (const [name, value] of entries) {
      if (value.isEmpty && neverEmpty.includes(name as Key)) value.refuse(`${name} is empty`);
      if (keys.includes(name as Key)) continue;
      const meant = likelyMeant(name.toLowerCase(), keys);
      value.refuse(
        `unknown key '${name}' in ${this.label}`,
        meant ? `Did you mean ${meant}?` : `It takes ${keys.join(", ")}.`,
      );
    }
    return Object.fromEntries(entries.filter(([, value]) => !value.isEmpty)) as Partial<Record<Key, Value>>;
  }

  #child(node: unknown, label: string, place: unknown): Value {
    const line = isNode(place) && place.range ? this.#source.lines.linePos(place.range[0]).line : this.line;
    return new Value(this.#source, node, label, line);
  }
}

/** Not by the file's size, since it may be a pipe. */
function readBounded(file: string): Buffer {
  const bytes = Buffer.allocUnsafe(MOST_BYTES + 1);
  const fd = openSync(file, "r");
  try {
    for (let length = 0; length <= MOST_BYTES; ) {
      const count = readSync(fd, bytes, length, bytes.length - length, null);
      if (count === 0) return bytes.subarray(0, length);
      length += count;
    }
  } finally {
    closeSync(fd);
  }
  throw new SvdError("LIMIT", "a flow file has at most 1 MiB");
}

/** In one pass, where the parser would search the document for each. */
function aliasTargets(document: Document, file: string, lines: LineCounter): Map<unknown, unknown> {
  const [anchors, targets] = [new Map<string, unknown>(), new Map<unknown, unknown>()];
  visit(document, {
    Node(_, node) {
      if (!isAlias(node)) return void (node.anchor && anchors.set(node.anchor, node));
      if (anchors.has(node.source)) return void targets.set(node, anchors.get(node.source));
      throw mistake(file, lines.linePos(node.range?.[0] ?? 0).line, `no anchor is named '${node.source}'`);
    },
  });
  return targets;
}

export function readDocument(file: string): Value {
  let text: string;
  try {
    // A stray byte does no harm in a comment. Elsewhere `text` refuses it.
    text = decodeText(readBounded(file), { fatal: false });
  } catch (error) {
    throw toSvdError(error, file);
  }
  if (text.includes("\0")) throw new SvdError("INVALID_ARGUMENT", "is not a text file", { file });
  // Text pasted from a page has no-break spaces up to its values, and DOS ends a file with Ctrl-Z.
  text = text.replace(/^[ \u00a0-]*(\w+:[ \u00a0]+)?/gm, (start) => start.replaceAll("\u00a0", " "));
  if (text.endsWith("\x1a")) text = text.slice(0, -1);
  const lines = new LineCounter();
  const options = { schema: "failsafe", lineCounter: lines, prettyErrors: false, uniqueKeys: false } as const;
  const document = parseDocument(text, options);
  // A tag is only a warning to the parser, but `run: ! grep x` would lose its `!`.
  const [error] = [...document.errors, ...document.warnings];
  if (error) {
    const reason = error.code === "MULTIPLE_DOCS" ? "a flow file holds one document" : error.message;
    throw mistake(file, lines.linePos(error.pos[0]).line, `invalid YAML: ${reason}`);
  }
  visit(document, {
    Scalar(_, { tag, range }) {
      if (tag !== "!") return;
      throw mistake(file, lines.linePos(range?.[0] ?? 0).line, "YAML would drop this '!'", "Put the text in quotes.");
    },
  });
  const source = { file, lines, targets: aliasTargets(document, file, lines), valueCount: 0 };
  return new Value(source, document.contents, "the flow", 1);
}
