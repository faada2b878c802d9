import { damaged } from './header.js';

/** An object of LUKS2's JSON. Asking for a member that is missing or of another type throws. */
export class JsonObject {
  private readonly members: ReadonlyMap<string, unknown>;

  /** `path` is its place in the whole, for messages. */
  constructor(
    value: unknown,
    private readonly path = '',
  ) {
    if (typeof value !== 'object' || value === null || Array.isArray(value))
      throw damaged(`${path || 'its JSON'} is no object`);
    this.members = new Map(Object.entries(value));
  }

  has(name: string): boolean {
    return this.members.has(name);
  }

  object(name: string): JsonObject {
    return new JsonObject(this.members.get(name), this.pathTo(name));
  }

  /** The members of an object that numbers them, of which there are at most 32, in their order. */
  numbered(name: string): [number: number, member: JsonObject][] {
    const list = this.object(name);
    return [...list.members.keys()].map((key) => {
      if (!/^([12]?\d|3[01])$/.test(key)) throw this.invalid(name);
      return [Number(key), list.object(key)];
    });
  }

  text(name: string): string {
    const value = this.members.get(name);
    if (typeof value !== 'string') throw this.invalid(name);
    return value;
  }

  texts(name: string): string[] {
    const value = this.members.get(name);
    if (!Array.isArray(value) || !value.every((item) => typeof item === 'string'))
      throw this.invalid(name);
    return value;
  }

  /** Up to 32 bits. */
  count(name: string): number {
    const value = this.members.get(name);
    if (typeof value !== 'number' || value !== value >>> 0) throw this.invalid(name);
    return value;
  }

  /** A 64-bit number, which is stored as text. Up to 2^52, so that a sum of two is still exact. */
  large(name: string): number {
    const digits = this.text(name);
    if (!/^\d{1,20}$/.test(digits) || Number(digits) > 2 ** 52) throw this.invalid(name);
    return Number(digits);
  }

  base64(name: string, leastBytes: number, mostBytes: number): Buffer {
    const bytes = Buffer.from(this.text(name), 'base64');
    if (bytes.length < leastBytes || bytes.length > mostBytes) throw this.invalid(name);
    return bytes;
  }

  invalid(name: string): Error {
    return damaged(`${this.pathTo(name)} is missing or invalid`);
  }

  private pathTo(name: string): string {
    return this.path ? `${this.path}.${name}` : name;
  }
}
