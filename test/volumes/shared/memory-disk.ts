import { checkRange } from '../../../src/disk/chain.js';

/** A `Disk` on a buffer, which notes the calls that change it. Its holes are its zero bytes. */
export class MemoryDisk {
  writable = true;
  holding = false;
  sectorBytes = undefined;
  calls = [];

  constructor(bytes) {
    this.bytes = bytes;
    this.size = bytes.length;
  }

  range(offset, length) {
    checkRange('memory', this.size, offset, length);
    return this.bytes.subarray(offset, offset + length);
  }

  read(buffer, start, length, offset) {
    this.range(offset, length).copy(buffer, start);
  }

  write(buffer, start, length, offset, hold) {
    buffer.copy(this.range(offset, length), 0, start, start + length);
    this.holding ||= hold === true;
    this.calls.push('write');
  }

  zero(offset, length, mode) {
    this.range(offset, length).fill(0);
    this.calls.push(mode);
  }

  settle() {
    this.holding = false;
    this.calls.push('settle');
  }

  flush() {
    this.calls.push('flush');
  }

  allocated(offset, length) {
    const bytes = this.range(offset, length);
    const zeros = bytes[0] === 0;
    const end = bytes.findIndex((byte) => (byte === 0) !== zeros);
    return { zeros, length: end < 0 ? length : end };
  }

  locate(offset, length) {
    this.range(offset, length);
    return { file: this, hostOffset: offset };
  }

  close() {
    this.calls.push('close');
  }
}
