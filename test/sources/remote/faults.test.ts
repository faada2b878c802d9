import * as fs from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { describe, expect, onTestFinished, test } from 'vitest';
import { KiB, MiB } from '../../../src/units.js';
import { put } from '../../formats/vmdk/images.js';
import { tempFolder } from '../../support/files.js';
import {
  CLIENT,
  clientInput,
  IMGMOUNT,
  isMounted,
  isRunning,
  lacksRoot,
  mountImage,
  onFile,
  sha1,
  start,
  TRANSPORTS,
  until,
} from '../../support/mounts.js';
import { qemuCheck, qemuImg } from '../../support/qemu.js';
import { Random } from '../../support/random.js';
import { attempt, run } from '../../support/run.js';
import { faultyServer, fetched, freePort, imgmountWith } from './servers.js';

const library = await import('../../../dist/index.js');

const CONTENT = new Random('remote').bytes(8 * MiB + 512);
const HASH = sha1(CONTENT);
/** A place that opening the disk does not read. */
const at = 5 * MiB + 100;
/** For failures that last, so that giving up takes seconds. */
const IMPATIENT = { IMGMOUNT_NETWORK_TIMEOUT: '2' };

async function serving(...faults) {
  const server = await faultyServer();
  server.setFaults(...faults);
  const path = put(server.folder, 'disk.img', CONTENT);
  const covering = () => server.requests().filter(({ start, end }) => start <= at && at <= end);
  return { ...server, path, covering, address: `${server.url}/disk.img` };
}

describe('the right bytes come', () => {
  test.each([
    ['a reset', { kind: 'reset' }],
    ['a body that is cut off', { kind: 'cut' }],
    ['a short body without a length', { kind: 'short', headers: { 'content-length': null } }],
    ['the whole file in place of a range', { kind: 'whole' }],
    ['429', { status: 429 }],
    ['500', { status: 500 }],
    ['503', { status: 503 }],
  ])('after %s', async (_what, fault) => {
    const server = await serving(
      { ...fault, at, times: 2 },
      { ...fault, at: 0, times: fault.kind === 'whole' ? 0 : 1 },
    );
    expect(fetched(server.address)).toBe(HASH);
  });

  test.each(['silence', 'stall'])('after a %s has timed out', async (kind) => {
    const server = await serving({ kind, at, times: 1 });
    expect(fetched(server.address, IMPATIENT)).toBe(HASH);
  });

  test('after as long a pause as the server asks for', async () => {
    const server = await serving({ status: 429, headers: { 'retry-after': '1' }, at, times: 1 });
    expect(fetched(server.address)).toBe(HASH);
    const [first, second] = server.covering();
    expect(second.at - first.at).toBeGreaterThanOrEqual(990);
  });

  test.each([
    ['sends less than it is asked for', { kind: 'piecemeal' }],
    ['states no length', { headers: { 'content-length': null } }],
    ['has only weak ETags', { kind: 'weak' }],
  ])('from a server that %s', async (_what, fault) => {
    expect(fetched((await serving(fault)).address)).toBe(HASH);
  });

  test('through a redirect to a name in unescaped UTF-8', async () => {
    const location = Buffer.from('/ü.img').toString('latin1');
    const server = await serving({ url: 'latest', status: 302, headers: { location } });
    put(server.folder, 'ü.img', CONTENT);
    expect(fetched(`${server.url}/latest`)).toBe(HASH);
  });

  test('after the process was stopped for longer than it waits for a server', async () => {
    const server = await serving({ kind: 'silence', at, times: 1 });
    const copy = join(tempFolder(), 'copy.raw');
    const words = ['IMGMOUNT_NETWORK_TIMEOUT=1', IMGMOUNT, 'convert', server.address, copy];
    const { child, exited, output } = start('env', words);
    await until(() => server.covering().length > 0);
    child.kill('SIGSTOP');
    await sleep(3100);
    child.kill('SIGCONT');
    await exited;
    expect(output.stderr).toBe('');
    expect(sha1(fs.readFileSync(copy))).toBe(HASH);
  });

  test('where reading ahead failed some time ago', async () => {
    const far = CONTENT.length + at;
    const server = await serving({ status: 403, at: far });
    fs.appendFileSync(server.path, CONTENT);
    const disk = library.open(server.address);
    onTestFinished(() => disk.close());
    for (let offset = 0; offset < 8 * MiB; offset += 256 * KiB) disk.read(offset, 256 * KiB);
    await until(() => server.requests().some(({ end }) => end >= far));
    server.setFaults();
    await sleep(2500);
    expect(sha1(disk.read(far, KiB))).toBe(sha1(CONTENT.subarray(at, at + KiB)));
  });

  test('through a redirect, which gets no credentials and is followed anew when it expires', async () => {
    const [front, store] = [await faultyServer(), await serving({ url: 'old', status: 403, at })];
    const to = (token, times) => ({
      status: 302,
      headers: { location: `${store.address}?${token}` },
      times,
    });
    front.setFaults(to('old', 1), to('new'));
    expect(fetched(`${front.url.replace('//', '//me:pass%21@')}/latest?mine`)).toBe(HASH);
    expect(front.requests()[0]).toMatchObject({
      url: '/latest?mine',
      headers: { authorization: `Basic ${btoa('me:pass!')}` },
    });
    expect(front.requests().length).toBeLessThan(store.requests().length);
    expect(JSON.stringify(store.requests())).not.toMatch(/authorization|mine/);
    expect(store.covering().map(({ url }) => url)).toEqual(['/disk.img?old', '/disk.img?new']);
  });
});

describe('an error comes, and says why,', () => {
  const EXPIRED = '<Error><Code>AccessDenied</Code><Message>Request has expired</Message></Error>';
  test.each([
    ['another range', { kind: 'shifted', at }, 'when asked for'],
    ['a range without a name', { headers: { 'content-range': null }, at }, 'which range'],
    [
      'a wrong length',
      { kind: 'short', headers: { 'content-length': 512 }, at },
      'sends 512 bytes for a range',
    ],
    [
      'a body that is too long',
      { kind: 'long', headers: { 'content-length': null }, at },
      'more than',
    ],
    ['another ETag', { headers: { etag: '"other"' }, at }, 'was replaced'],
    ['a compressed reply', { headers: { 'content-encoding': 'br' } }, 'compresses it'],
    [
      '416 for a file with bytes',
      { status: 416, headers: { 'content-range': 'bytes */9' } },
      '416',
    ],
    ['an archived object', { status: 403, body: '<Code>InvalidObjectState</Code>' }, 'Glacier'],
    ['a wrong clock', { status: 403, body: '<Code>RequestTimeTooSkewed</Code>', at }, 'clock'],
    ['412', { status: 412, at }, 'was replaced'],
    ['404 later', { status: 404, at }, 'was removed'],
    ['404 at once', { status: 404 }, 'no such file'],
    ['403 at once', { status: 403 }, 'access is denied'],
    ['403 later', { status: 403, at }, 'has expired'],
    ['an expired link', { status: 403, body: EXPIRED }, 'has expired'],
    ['503 for ever', { status: 503, at }, '503 (tried '],
    ['resets for ever', { kind: 'reset' }, 'breaks off (tried '],
    ['a server without ranges', { kind: 'whole' }, 'does not send ranges'],
    [
      'a redirect in a circle',
      { status: 302, headers: { location: '/again' } },
      'more than 10 times',
    ],
    [
      'a redirect to a file',
      { status: 302, headers: { location: 'file:///etc/passwd' } },
      'no HTTP address',
    ],
  ])('for %s', async (_what, fault, words) => {
    const { address, covering } = await serving(fault);
    const error = fetched(`${address}?signature=SECRET`, IMPATIENT);
    expect(error).toMatch(/^imgmount: http:\S+disk\.img: [^\n]+\n$/);
    expect(error).toContain(words);
    expect(error).not.toContain('SECRET');
    expect(covering().length).toBeLessThanOrEqual(8);
  });

  test('for another time behind the same weak ETag', async () => {
    const dated = (day) => ({ 'last-modified': new Date(2020, 0, day).toUTCString() });
    const { address } = await serving(
      { kind: 'weak', headers: dated(2), at },
      { kind: 'weak', headers: dated(1) },
    );
    expect(fetched(address)).toContain('was replaced');
  });

  test.each([
    ['403 Forbidden', 'the proxy does not connect'],
    ['407 Who', 'the proxy wants a password'],
    ['206 Partial\r\nContent-Range: bytes 0-511/512', 'the proxy does not connect'],
  ])('for a proxy that answers CONNECT with %j', async (status, words) => {
    const { url } = await serving({
      answer: `HTTP/1.1 ${status}\r\nContent-Length: 512\r\n\r\n${'x'.repeat(512)}`,
    });
    const env = { no_proxy: '', NO_PROXY: '', https_proxy: url };
    expect(fetched(`${url.replace('http', 'https')}/disk.img`, env)).toContain(words);
  });

  test('for a server that stays silent, or is not there', async () => {
    const { address } = await serving({ kind: 'silence' });
    expect(fetched(address, { IMGMOUNT_NETWORK_TIMEOUT: '0.3' })).toContain('does not answer');
    expect(fetched(`http://127.0.0.1:${await freePort()}/disk.img`)).toContain(
      'connection is refused',
    );
  });
});

test('no trace of a package shows a secret', async () => {
  const { url, address } = await serving();
  const script = `const disk = (await import('./dist/index.js')).open(process.env.LINK);
    console.log(disk.size); disk.close(); setTimeout(() => {}, 300);`;
  const env = {
    ...{ ...process.env, DEBUG: '*', NODE_DEBUG: 'http', LINK: `${address}?signature=SECRET` },
    ...{ no_proxy: '', NO_PROXY: '', http_proxy: url.replace('//', '//me:SECRET@') },
  };
  const { stdout, stderr } = attempt(process.execPath, ['--input-type=module', '-e', script], {
    env,
  });
  expect(stdout).toBe(`${CONTENT.length}\n`);
  expect(stderr).not.toContain('SECRET');
});

test.each([
  [['info', 's3://id:SEC/RET@bucket/key'], 'not like s3://BUCKET/KEY'],
  [['info', 'one', 'http://me:SEC/RET@127.0.0.1:1/disk.img'], 'one argument too many'],
  [
    ['create', 'x.qcow2', '1M', '-o', 'size=1M,backing_file=http://127.0.0.1:1/a,,b?SEC,,RET'],
    '1/a,b',
  ],
  [
    [
      'convert',
      'package.json',
      'x.qcow2',
      '--format',
      'raw',
      '-o',
      'backing_file=http://127.0.0.1:1/a?SECRET',
    ],
    'is not valid',
  ],
])('the error for %j shows no secret', (words, cause) => {
  const { stderr } = imgmountWith({}, ...words);
  expect(stderr).toContain(cause);
  expect(stderr).not.toMatch(/SEC|RET/);
});

test('a URL is refused as an output, with the way out', async () => {
  const { path, url } = await serving();
  for (const words of [
    ['convert', path, `${url}/copy.qcow2`],
    ['create', `${url}/new.qcow2`, '--backing', path],
  ])
    expect(imgmountWith({}, ...words).stderr).toContain('and upload that');
  expect(() => library.open(path, { overlay: `${url}/fix.qcow2` })).toThrow('and upload that');
});

test('a link in a list of options reaches its server whole', async () => {
  const server = await serving();
  const child = join(tempFolder(), 'child.qcow2');
  const { stderr } = imgmountWith({}, 'create', child, '-o', `backing_file=${server.address}?a,,b`);
  expect([stderr, server.requests()[0].url]).toEqual(['', '/disk.img?a,b']);
});

test('a token is not offered to another bucket of the same server', async () => {
  const server = await serving({ url: '^[^?]*$', status: 403 });
  fs.mkdirSync(join(server.folder, 'mine/vm'), { recursive: true });
  fs.mkdirSync(join(server.folder, 'theirs'));
  const outcomes = ['mine', 'theirs'].map((bucket) => {
    qemuImg('convert', '-O', 'qcow2', server.path, join(server.folder, bucket, `${bucket}.qcow2`));
    const top = join(server.folder, 'mine/vm/top.qcow2');
    qemuImg(
      'create',
      '-f',
      'qcow2',
      '-F',
      'qcow2',
      '-b',
      bucket === 'mine' ? '../mine.qcow2' : '../../theirs/theirs.qcow2',
      top,
    );
    return fetched(`${server.url}/mine/vm/top.qcow2?token`);
  });
  expect(outcomes).toEqual([HASH, expect.stringContaining('is missing')]);
  expect(server.requests().filter(({ url }) => /^.theirs.*token/.test(url))).toEqual([]);
});

test('an overlay does not open on another object with the same ETag and size', async () => {
  const { folder, url, address } = await serving({ headers: { etag: '"same"' } });
  put(folder, 'other.img', Buffer.from(CONTENT).fill(1, 0, 512));
  const child = join(tempFolder(), 'child.qcow2');
  library.open(address, { overlay: child }).close();
  expect(fetched(child, {}, '--backing', address)).toBe(HASH);
  expect(fetched(child, {}, '--backing', `${url}/other.img`)).toContain('is not the image');
});

test('a server that tells no version is warned of', async () => {
  const { address } = await serving({ headers: { etag: null } });
  expect(imgmountWith({}, 'info', address).stdout).toContain('tells no version');
});

test('a sequential reader takes few requests on few connections, and never HEAD', async () => {
  const server = await serving();
  expect(fetched(server.address)).toBe(HASH);
  const requests = server.requests();
  expect(new Set(requests.map(({ method }) => method))).toEqual(new Set(['GET']));
  expect(requests.length).toBeLessThan(30);
  expect(new Set(requests.map(({ port }) => port)).size).toBeLessThan(requests.length);
  expect(server.covering()).toMatchObject([
    { headers: { 'if-match': expect.stringMatching(/^"\d+"$/) } },
  ]);
});

describe.skipIf(lacksRoot).each(TRANSPORTS)('mounted on %s (needs root)', (transport) => {
  const read = (offset) => ({
    kind: 'read',
    flags: ['O_RDONLY', 'O_DIRECT'],
    offset,
    length: 4 * KiB,
  });
  const hashAt = (offset) => sha1(CONTENT.subarray(offset, offset + 4 * KiB));
  const mount = (address, ...flags) =>
    mountImage(tempFolder(), address, '--transport', transport, ...flags);
  function inBackground(raw, step) {
    const client = start(process.execPath, [CLIENT]);
    client.child.stdin.end(clientInput(raw, [step]));
    return client;
  }

  test('a slow fetch stalls neither other reads nor writes', async () => {
    const server = await serving({ at, until: 'go' });
    const overlay = join(tempFolder(), 'fix.qcow2');
    const { raw, unmount } = mount(server.address, '--overlay', overlay);
    const bytes = Buffer.alloc(512, 7);
    const reader = inBackground(raw, read(at + 8 * KiB));
    await until(() => server.covering().length > 0);
    expect(onFile(raw, [read(3 * MiB), { kind: 'write', offset: 7 * MiB, bytes }])).toEqual([
      hashAt(3 * MiB),
      512,
    ]);
    const writer = inBackground(raw, { kind: 'write', offset: at, bytes });
    expect(onFile(raw, [read(2 * MiB)])).toEqual([hashAt(2 * MiB)]);
    expect([reader.output.stdout, writer.output.stdout]).toEqual(['', '']);
    put(server.folder, 'go', '');
    await Promise.all([reader.exited, writer.exited]);
    expect([reader.output.stdout, writer.output.stdout].map((line) => JSON.parse(line))).toEqual([
      hashAt(at + 8 * KiB),
      512,
    ]);
    unmount();
    const expected = Buffer.from(CONTENT)
      .fill(7, at, at + 512)
      .fill(7, 7 * MiB, 7 * MiB + 512);
    expect(fetched(overlay, {}, '--backing', server.address)).toBe(sha1(expected));
    qemuImg('rebase', '-u', '-b', server.path, '-F', 'raw', overlay);
    qemuCheck('qcow2', overlay);
  });

  test('signals are heard while a fetch hangs', async () => {
    const server = await serving({ at, kind: 'silence' });
    const { raw, pid, mountpoint, readLog } = mount(server.address);
    const reader = inBackground(raw, read(at));
    await until(() => server.covering().length > 0);
    process.kill(pid, 'SIGTERM');
    await until(() => !isMounted(mountpoint) && readLog().includes('still in use'));
    expect(reader.output.stdout).toBe('');
    process.kill(pid, 'SIGTERM');
    await until(() => !isRunning(pid));
  });

  test('a replaced object is EIO with a log line, never a mix', async () => {
    const server = await serving();
    const { raw, readLog } = mount(server.address);
    expect(onFile(raw, [read(MiB)])).toEqual([hashAt(MiB)]);
    fs.writeFileSync(server.path, Buffer.alloc(CONTENT.length, 1));
    expect(onFile(raw, [read(at), read(MiB)])).toEqual(['EIO', hashAt(MiB)]);
    expect(readLog()).toContain('was replaced on the server');
  });

  test('a read that failed works again when the server does', async () => {
    const server = await serving({ at, status: 403 });
    const { raw } = mount(server.address);
    expect(onFile(raw, [read(at)])).toEqual(['EIO']);
    server.setFaults();
    await until(() => onFile(raw, [read(at)])[0] === hashAt(at));
  });
});

test.skipIf(lacksRoot)(
  'many readers of more than the cache holds get the right bytes (needs root)',
  async () => {
    const server = await faultyServer();
    const content = new Random('large').bytes(96 * MiB);
    const source = put(tempFolder(), 'disk.img', content);
    qemuImg(
      'convert',
      '-O',
      'qcow2',
      '-o',
      'cluster_size=4096',
      source,
      join(server.folder, 'disk.qcow2'),
    );
    server.setFaults(
      { kind: 'cut', at: 20 * MiB, times: 1 },
      { status: 503, at: 70 * MiB, times: 2 },
    );
    const { raw } = mountImage(tempFolder(), `${server.url}/disk.qcow2`);
    const compare = (part) =>
      `cmp -i ${part * 6 * MiB} -n ${(part === 0 ? 96 : 6) * MiB} ${raw} ${source} || echo differs &`;
    expect(
      run('sh', [
        '-c',
        `${Array.from({ length: 16 }, (_, part) => compare(part)).join('\n')} wait`,
      ]),
    ).toBe('');
  },
);
