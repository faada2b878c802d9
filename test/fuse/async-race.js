// Makes a cached reader overtake an asynchronous direct write, and prints the byte that the
// reader sees once the write is complete. Arguments: the raw file, and its daemon's pid.
import * as fs from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { promisify } from 'node:util';
import koffi from 'koffi';

const [path, pid] = process.argv.slice(2);
const libc = koffi.load(null);
const syscall = libc.func(
  'long syscall(long, uintptr_t, uintptr_t, uintptr_t, uintptr_t, uintptr_t)',
);
const mmap = libc.func('uintptr_t mmap(void *, size_t, int, int, int, int64_t)');
const madvise = libc.func('int madvise(uintptr_t, size_t, int)');
const memmove = libc.func('uintptr_t memmove(uintptr_t, uintptr_t, size_t)');
const [SETUP, SUBMIT, EVENTS] = process.arch === 'x64' ? [206, 209, 208] : [0, 2, 4];
const [PAGE, REQUEST_BYTES, WRITE, RANDOM] = [4096, 64, 1, 1];
/** One more than the daemon lets wait, so the last sleeps after the kernel has dropped its page. */
const COUNT = 129;

const reader = fs.openSync(path, 'r');
const writer = fs.openSync(path, fs.constants.O_RDWR | fs.constants.O_DIRECT);
const lastPage = mmap(null, PAGE, 1, 1, reader, (COUNT - 1) * PAGE);
madvise(lastPage, PAGE, RANDOM);

const [data, seen, context] = [Buffer.alloc(PAGE, 7), Buffer.alloc(PAGE), new BigUint64Array(512)];
const requests = Buffer.alloc(COUNT * REQUEST_BYTES);
const list = BigUint64Array.from({ length: COUNT }, (_, index) => {
  const request = requests.subarray(index * REQUEST_BYTES);
  request.writeUInt16LE(WRITE, 16);
  request.writeUInt32LE(writer, 20);
  request.writeBigUInt64LE(koffi.address(data), 24);
  request.writeUInt32LE(PAGE, 32);
  request.writeUInt32LE(index * PAGE, 40);
  return koffi.address(request);
});
const events = Buffer.alloc(COUNT * 32);
syscall(SETUP, COUNT, koffi.address(context), 0, 0, 0);

// The first write also asks for attributes, and would sleep before it has dropped any page.
fs.writeSync(writer, data, 0, PAGE, 0);
process.kill(pid, 'SIGSTOP');
const submitted = promisify(syscall.async)(SUBMIT, context[0], COUNT, koffi.address(list), 0, 0);
await sleep(300);
const loaded = promisify(memmove.async)(koffi.address(seen), lastPage, 1);
await sleep(300);
process.kill(pid, 'SIGCONT');
await Promise.all([submitted, loaded]);
const written = syscall(EVENTS, context[0], COUNT, COUNT, koffi.address(events), 0);
memmove(koffi.address(seen), lastPage, 1);
console.log(JSON.stringify({ written, seen: seen[0] }));
// They must outlive the kernel's use of their addresses.
void [data, requests, list];
