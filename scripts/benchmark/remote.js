import { spawn } from 'node:child_process';
import { once } from 'node:events';
import * as fs from 'node:fs';
import { join, resolve } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { installedProgram } from '../programs.js';
import { imgmount, peakMiB, qemu, withMount } from './contenders.js';
import { image, prepareCache } from './images.js';
import {
  alternating,
  IMGMOUNT,
  MiB,
  printHeading,
  printRow,
  ROOT,
  rounded,
  run,
  secondsFor,
} from './shell.js';
import { fio } from './workloads.js';

const DELAY_MS = 30;
const GATEKEEPER = `
  const server = http.createServer((_, reply) => setTimeout(() => reply.end(), ${DELAY_MS}));
  server.listen('gate.socket', () => {
    const spare = net.createServer().listen(0, '127.0.0.1', () => {
      const { port } = spare.address();
      spare.close(() => console.log(port));
    });
  });`;

/** Under `/slow/`, nginx first asks a server that takes its time. The data passes through no relay. */
async function withServer(work) {
  for (const name of ['gate.socket', 'nginx.pid']) fs.rmSync(name, { force: true });
  const children = [spawn(process.execPath, ['-e', GATEKEEPER])];
  try {
    const port = parseInt(await once(children[0].stdout, 'data'));
    const temporary = ['client_body', 'proxy', 'fastcgi', 'uwsgi', 'scgi'];
    fs.writeFileSync(
      'nginx.conf',
      `daemon off; master_process off; pid nginx.pid; events {}
      http {
        sendfile on; log_format bytes '$body_bytes_sent'; access_log sent bytes;
        ${temporary.map((kind) => `${kind}_temp_path .;`).join(' ')}
        server {
          listen 127.0.0.1:${port};
          location /fast/ { alias ./; }
          location /slow/ { alias ./; auth_request /gate; }
          location /gate { proxy_pass http://unix:${resolve('gate.socket')}:/; }
        }
      }`,
    );
    const words = ['-p', resolve(), '-c', 'nginx.conf', '-e', '/dev/null'];
    children.push(spawn(installedProgram('nginx', 'usr/sbin'), words, { stdio: 'inherit' }));
    while (!fs.existsSync('nginx.pid') && children[1].exitCode === null) await sleep(10);
    return await work(`http://127.0.0.1:${port}`);
  } finally {
    for (const child of children) child.kill();
  }
}

/** A disk of 10 GiB, whose ext4 holds 1 GiB of data and this project's packages. */
function largeGuest() {
  const [path, raw] = ['guest.qcow2', 'guest.raw'];
  if (fs.existsSync(path)) return path;
  for (const folder of ['etc', 'usr', 'srv']) fs.mkdirSync(`root/${folder}`, { recursive: true });
  fs.writeFileSync('root/etc/fstab', 'LABEL=root / ext4 defaults\n');
  run('cp', '-a', join(ROOT, 'node_modules'), image('source.raw'), 'root/srv');
  run('truncate', '-s', '10G', raw);
  run('sh', '-c', `printf 'label: gpt\\nstart=1MiB\\n' | sfdisk --quiet ${raw}`);
  run(
    'mkfs.ext4',
    '-qF',
    '-L',
    'root',
    '-d',
    'root',
    '-E',
    `offset=${MiB},nodiscard`,
    raw,
    '10238M',
  );
  run('qemu-img', 'convert', '-O', 'qcow2', raw, path);
  run('rm', '-rf', 'root', raw);
  return path;
}

function printFetched(name, work, after = () => undefined) {
  fs.truncateSync('sent');
  const seconds = secondsFor(work);
  after();
  const sizes = fs.readFileSync('sent', 'utf8').split('\n').slice(0, -1).map(Number);
  const total = sizes.reduce((sum, size) => sum + size, 0);
  printRow(name, rounded(total / MiB), sizes.length, rounded(seconds));
}

export async function measureRemote({ rows, rounds }) {
  if (!rows.test('Remote')) return;
  const guest = largeGuest();
  prepareCache(image('full.qcow2'), true);
  await withServer(async (server) => {
    printHeading(`Guest of 10 GiB, ${DELAY_MS} ms away`, 'MiB fetched', 'Requests', 'Seconds');
    printFetched('`info`', () => run(IMGMOUNT, 'info', `${server}/slow/${guest}`));
    printFetched(
      '`files`, and one small file',
      () =>
        run(IMGMOUNT, 'files', `${server}/slow/${guest}`, 'tree') +
        run('cat', 'tree/srv/node_modules/debug/package.json'),
      () => run(IMGMOUNT, 'unmount', 'tree'),
    );

    let peak = 0;
    const pass = (contender, speed, row) => () =>
      withMount(
        contender,
        `${server}/${speed}/full.qcow2`,
        { readOnly: true, ...row },
        ({ raw, pid }) => {
          const rate = fio('MiB/s', 'rw=read bs=1M runtime=8')(raw);
          if (!row) peak = Math.max(peak, peakMiB(pid()));
          return rate;
        },
      );
    const [ours, ...others] = await alternating(
      rounds,
      pass(imgmount(), 'slow'),
      pass(imgmount(), 'fast'),
      pass(qemu(), 'slow', {}),
    );
    printHeading('One pass over 1 GiB', 'MiB/s', 'imgmount at 30 ms ÷ this');
    printRow(`imgmount, ${DELAY_MS} ms away (peak memory ${rounded(peak)} MiB)`, rounded(ours), '');
    const names = ['imgmount, no delay', "QEMU's curl driver"];
    for (const [index, rate] of others.entries())
      printRow(names[index], rounded(rate), `${(ours / rate).toFixed(2)}×`);
  });
}
