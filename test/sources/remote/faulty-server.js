// Serves a folder on the loopback address, with the faults that FOLDER/faults.json lists, and notes
// each request in FOLDER/requests. It is also a proxy, to the loopback address only.
import * as fs from 'node:fs';
import * as http from 'node:http';
import { connect } from 'node:net';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';

const [folder] = process.argv.slice(2);
const note = (entry) => fs.appendFileSync(join(folder, 'requests'), `${JSON.stringify(entry)}\n`);
const used = new Map();

/** A fault applies to ranges that hold the byte `at`, to URLs that match `url`, and `times` times. */
function faultFor(url, start, end) {
  const faults = JSON.parse(fs.readFileSync(join(folder, 'faults.json'), 'utf8'));
  const fault = faults.find(
    (one) =>
      (one.at === undefined || (one.at >= start && one.at <= end)) &&
      new RegExp(one.url ?? '').test(url) &&
      (used.get(JSON.stringify(one)) ?? 0) < (one.times ?? Infinity),
  );
  if (fault) used.set(JSON.stringify(fault), (used.get(JSON.stringify(fault)) ?? 0) + 1);
  return fault ?? {};
}

async function serve(request, reply) {
  const { method, url, headers, socket } = request;
  let [start, end] = (/(\d+)-(\d+)/.exec(headers.range) ?? [0, 0, Infinity]).slice(1).map(Number);
  note({ method, url, headers, start, end, port: socket.remotePort, at: Date.now() });
  const fault = faultFor(url, start, end);
  while (fault.until && !fs.existsSync(join(folder, fault.until))) await sleep(10);
  if (fault.kind === 'silence') return;
  if (fault.kind === 'reset') return socket.resetAndDestroy();
  if (fault.status) return reply.writeHead(fault.status, fault.headers).end(fault.body);
  const path = join(folder, decodeURIComponent(new URL(url, 'http://host').pathname));
  const stats = fs.statSync(path, { throwIfNoEntry: false, bigint: true });
  if (!stats?.isFile()) return reply.writeHead(404).end();
  const size = Number(stats.size);
  if (fault.kind === 'whole') [start, end] = [0, size];
  if (fault.kind === 'shifted') [start, end] = [start + 512, end + 512];
  end = Math.min(end, size - 1, fault.kind === 'piecemeal' ? start + 9999 : end);
  const body = Buffer.alloc(end + 1 - start);
  const descriptor = fs.openSync(path, 'r');
  fs.readSync(descriptor, body, 0, body.length, start);
  fs.closeSync(descriptor);
  const own = {
    etag: `${fault.kind === 'weak' ? 'W/' : ''}"${stats.mtimeNs}"`,
    'content-length': body.length,
    'content-range': fault.kind === 'whole' ? null : `bytes ${start}-${end}/${size}`,
  };
  const sent = Object.entries({ ...own, ...fault.headers }).filter(([, value]) => value !== null);
  reply.writeHead(fault.kind === 'whole' ? 200 : 206, Object.fromEntries(sent));
  const half = body.subarray(0, body.length / 2);
  if (fault.kind === 'cut') reply.write(half, () => socket.destroy());
  else if (fault.kind === 'stall') reply.write(half);
  else if (fault.kind === 'short') reply.end(half);
  else reply.end(fault.kind === 'long' ? Buffer.concat([half, body]) : body);
}

const server = http.createServer(serve).on('connect', ({ url, headers }, socket) => {
  note({ method: 'CONNECT', url, headers });
  const { answer } = faultFor(url, 0, 0);
  if (answer) return socket.on('error', () => {}).end(answer);
  const target = connect(Number(url.split(':')[1]), '127.0.0.1', () => {
    socket.write('HTTP/1.1 200 OK\r\n\r\n');
    socket.pipe(target).pipe(socket);
  });
  for (const end of [socket, target]) end.on('error', () => {});
});
server.listen(0, '127.0.0.1', () => console.log(server.address().port));
