// Uses a file as a program would, in a process of its own so that a stuck mount cannot hang a
// test. It reads a JSON list of steps from standard input, and prints a line of JSON for each.
import { createHash } from 'node:crypto';
import * as fs from 'node:fs';
import { constants } from 'node:os';
import koffi from 'koffi';

const libc = koffi.load(null);
const calls = {
  fallocate: libc.func('int fallocate(int, int, int64_t, int64_t)'),
  lseek: libc.func('int64_t lseek(int, int64_t, int)'),
  mmap: libc.func('int64_t mmap(void *, size_t, int, int, int, int64_t)'),
  msync: libc.func('int msync(int64_t, size_t, int)'),
  munmap: libc.func('int munmap(int64_t, size_t)'),
  sendfile: libc.func('int64_t sendfile(int, int, void *, size_t)'),
  memfd: libc.func('int memfd_create(const char *, unsigned int)'),
  copyFrom: libc.func('int64_t memmove(void *, int64_t, size_t)'),
  copyTo: libc.func('int64_t memcpy(int64_t, const void *, size_t)'),
};

const errnoName = (number) =>
  Object.keys(constants.errno).find((name) => constants.errno[name] === number);

function checked(result) {
  if (result !== -1) return result;
  throw Object.assign(new Error('the call failed'), { errno: -koffi.errno() });
}

function aligned(length) {
  const block = Buffer.allocUnsafeSlow(length + 4096);
  const start = (4096 - Number(koffi.address(block) % 4096n)) % 4096;
  return block.subarray(start, start + length);
}

const payload = ({ data, fill, length }) =>
  aligned(length).fill(data ? Buffer.from(data, 'base64') : fill);
const descriptors = new Map();

function descriptorOf({ path, flags = ['O_RDWR'] }) {
  const key = `${path} ${flags}`;
  if (!descriptors.has(key))
    descriptors.set(
      key,
      fs.openSync(
        path,
        flags.reduce((all, name) => all | fs.constants[name], 0),
      ),
    );
  return descriptors.get(key);
}

const sha1 = (bytes) => createHash('sha1').update(bytes).digest('hex');
const [READ, READ_WRITE, SHARED, PRIVATE, SYNCHRONOUS] = [1, 3, 1, 2, 4];
/** The one mapping that outlasts its step. */
let mapping;

const STEPS = {
  open: () => 0,
  write: (fd, step) => fs.writeSync(fd, payload(step), 0, step.length, step.offset),
  read(fd, { offset, length }) {
    const buffer = aligned(length);
    return sha1(buffer.subarray(0, fs.readSync(fd, buffer, 0, length, offset)));
  },
  fsync: (fd) => fs.fsyncSync(fd) ?? 0,
  truncate: (fd, { length }) => fs.ftruncateSync(fd, length) ?? 0,
  size: (fd) => fs.fstatSync(fd).size,
  punch: (fd, { offset, length }) => checked(calls.fallocate(fd, 0x03, offset, length)),
  keep: (fd, { offset, length }) => checked(calls.fallocate(fd, 0x10, offset, length)),
  nextData: (fd, { offset }) => checked(calls.lseek(fd, offset, 3)),
  nextHole: (fd, { offset }) => checked(calls.lseek(fd, offset, 4)),
  writeMapped(fd, step) {
    const address = checked(calls.mmap(null, step.length, READ_WRITE, SHARED, fd, step.offset));
    calls.copyTo(address, payload(step), step.length);
    checked(calls.msync(address, step.length, SYNCHRONOUS));
    return checked(calls.munmap(address, step.length));
  },
  map(fd, { offset, length, shared }) {
    const [access, sharing] = shared ? [READ_WRITE, SHARED] : [READ, PRIVATE];
    mapping = {
      offset,
      length,
      address: checked(calls.mmap(null, length, access, sharing, fd, offset)),
    };
    return 0;
  },
  load(_fd, { offset, length }) {
    const bytes = Buffer.alloc(length);
    calls.copyFrom(bytes, mapping.address + offset - mapping.offset, length);
    return sha1(bytes);
  },
  store: (_fd, step) =>
    calls.copyTo(mapping.address + step.offset - mapping.offset, payload(step), step.length) && 0,
  msync: () => checked(calls.msync(mapping.address, mapping.length, SYNCHRONOUS)),
  sendfile(fd, { offset, length }) {
    const copy = checked(calls.memfd('copy', 0));
    checked(calls.sendfile(copy, fd, BigInt64Array.of(BigInt(offset)), length));
    return STEPS.read(copy, { offset: 0, length });
  },
};

const { steps, stopAtError, ...defaults } = JSON.parse(fs.readFileSync(0, 'utf8'));
for (const given of steps) {
  const step = { ...defaults, ...given };
  let result;
  try {
    result = STEPS[step.kind](descriptorOf(step), step);
  } catch (error) {
    result = errnoName(-error.errno) ?? String(error);
  }
  fs.writeSync(1, `${JSON.stringify(result)}\n`);
  if (stopAtError && /^E[A-Z]+$/.test(result)) break;
}
