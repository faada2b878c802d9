import { createRequire } from 'node:module';
import type * as FastXml from 'fast-xml-parser';
import { corrupt, messageOf } from '../../errors.js';
import type { HostFile } from '../../host/host-file.js';
import { formatSize, MiB } from '../../units.js';

/** Some 30,000 files: a disk of 2 TB in pieces of 2 GB, with 30 snapshots. */
const LARGEST_DOCUMENT = 8 * MiB;
const DEEPEST_NESTING = 32;
const ENTITIES: Record<string, string> = { amp: '&', lt: '<', gt: '>', quot: '"', apos: "'" };
const LARGEST_CODE_POINT = 0x10ffff;

function decodeEntities(text: string): string {
  return text.replace(
    /&(?:(amp|lt|gt|quot|apos)|#(\d+|x[\da-fA-F]+));/g,
    (entity, name, digits) => {
      const codePoint = Number(`0${digits}`);
      if (codePoint <= LARGEST_CODE_POINT) return String.fromCodePoint(codePoint);
      return ENTITIES[name as string] ?? entity;
    },
  );
}

/** An element of an XML file. What is missing or malformed in it is reported as damage. */
export class XmlElement {
  private constructor(
    private readonly file: HostFile,
    private readonly name: string,
    private readonly node: unknown,
  ) {}

  /** `content` stands for what the file holds. */
  static parse(file: HostFile, content?: Buffer): XmlElement {
    if (file.size > LARGEST_DOCUMENT) {
      throw corrupt(file, `it is larger than the ${formatSize(LARGEST_DOCUMENT)} of a descriptor`);
    }
    const text = new TextDecoder()
      .decode(content ?? file.readBytes(0, file.size))
      .replace(/\0.*/s, '');
    // Entities are declared there, and a few nested ones can expand to gigabytes.
    if (/<!DOCTYPE/i.test(text)) throw corrupt(file, 'it has a DOCTYPE, which no descriptor has');
    // Loaded here, so that other formats do not wait for it at every start.
    const library = createRequire(import.meta.url)('fast-xml-parser') as typeof FastXml;
    const parser = new library.XMLParser({
      processEntities: false,
      parseTagValue: false,
      ignoreAttributes: false,
      maxNestedTags: DEEPEST_NESTING,
    });
    try {
      // With validation: the parser alone would take half a file for a whole one.
      return new XmlElement(file, 'the file', parser.parse(text, true));
    } catch (error) {
      throw corrupt(file, `it is not well-formed XML (${messageOf(error).slice(0, 200)})`);
    }
  }

  all(name: string): XmlElement[] {
    const found = this.property(name);
    const nodes: unknown[] = found === undefined ? [] : [found].flat();
    return nodes.map((node) => new XmlElement(this.file, `<${name}>`, node));
  }

  optional(name: string): XmlElement | undefined {
    const [first, second] = this.all(name);
    if (second) throw corrupt(this.file, `${this.name} has more than one <${name}>`);
    return first;
  }

  one(name: string): XmlElement {
    const found = this.optional(name);
    if (!found) throw corrupt(this.file, `${this.name} has no <${name}>`);
    return found;
  }

  attribute(name: string): string | undefined {
    return this.property(`@_${name}`) as string | undefined;
  }

  get text(): string {
    const text = this.property('#text') ?? this.node;
    return typeof text === 'string' ? decodeEntities(text) : '';
  }

  get integer(): number {
    if (/^\d{1,15}$/.test(this.text)) return Number(this.text);
    throw corrupt(this.file, `${this.name} is "${this.text.slice(0, 40)}", not a number`);
  }

  private property(key: string): unknown {
    return typeof this.node === 'object' ? (this.node as Record<string, unknown>)[key] : undefined;
  }
}
