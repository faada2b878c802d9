import * as fs from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { recordsOf } from '../../../src/daemon/registry.js';
import { KiB, MiB } from '../../../src/units.js';
import { descriptorText, put } from '../../formats/vmdk/images.js';
import { disk, filesystem, linux, scratch } from '../../guest/build.js';
import { branched } from '../../machines/vmx/build.js';
import { tempFolder } from '../../support/files.js';
import {
  imgmount,
  lacksRoot,
  mountImage,
  onFile,
  sha1,
  tryImgmount,
} from '../../support/mounts.js';
import { qemuImg } from '../../support/qemu.js';
import { Random } from '../../support/random.js';
import { run } from '../../support/run.js';
import { faultyServer, fetched, imgmountWith, nginx } from '../remote/servers.js';

const CONTENT = new Random('http').bytes(2 * MiB);
const HASH = sha1(CONTENT);
const hashOf = ({ model }) => sha1(model.read(0, model.size));

async function withDisk(locations) {
  const server = await nginx(locations);
  return { ...server, raw: put(server.folder, 'disk.img', CONTENT) };
}

test('every format is read, with odd names, and so are archives and pieces', async () => {
  const { folder, url, raw } = await withDisk();
  const convert = (name, ...flags) => qemuImg('convert', ...flags, raw, join(folder, name));
  convert('a #1?%41 ü.vmdk', '-O', 'vmdk', '-o', 'subformat=monolithicFlat');
  convert('small.qcow2', '-O', 'qcow2', '-c');
  convert('d.vhdx', '-O', 'vhdx');
  run('sh', ['-ec', 'tar -cf d.tar a*.vmdk; gzip -k d.tar; split -da3 -b900k disk.img disk.'], {
    cwd: folder,
  });
  for (const name of [
    'a #1?%41 ü.vmdk',
    'a #1?%41 ü-flat.vmdk',
    'small.qcow2',
    'd.vhdx',
    'd.tar',
    'd.tar.gz',
    'disk.000',
  ])
    expect(fetched(`${url}/${encodeURIComponent(name)}`), name).toBe(HASH);
  expect(fetched(`${url}/${put(folder, 'empty.img', '').split('/').at(-1)}`)).toContain(
    'the file is empty',
  );
});

test('a machine and its chain are found beside its URL, and each command that reads takes it', async () => {
  const { folder, url } = await nginx();
  const { current } = branched({}, folder);
  const address = `${url}/vm.vmx`;
  expect(fetched(address)).toBe(hashOf(current));
  expect(JSON.parse(imgmount('info', '--json', address)).chain).toMatchObject([
    { filename: `${url}/vm-000001.vmdk` },
    { filename: `${url}/vm.vmdk` },
  ]);
  expect(imgmount('map', '--json', address).replaceAll(url, folder)).toBe(
    imgmount('map', '--json', current.path),
  );
  expect(imgmount('check', address)).toContain('no errors');
  expect(tryImgmount('resize', address, '1G').stderr).toContain('it lies on a server');
  expect(fetched(`${url}/`)).toContain('it is a directory');
  const library = await import('../../../dist/index.js');
  const opened = library.open(`${address}?signature=SECRET`);
  expect([opened.readOnly, sha1(opened.read(0, opened.size))]).toEqual([true, hashOf(current)]);
  opened.close();
  expect(JSON.stringify(library.describe(`${address}?signature=SECRET`))).not.toContain('SECRET');
});

test('a certificate is verified, and HTTPS is never left', async () => {
  const { secureUrl, certificate } = await withDisk(
    'location = /down { return 302 http://127.0.0.1:1/; }',
  );
  const [address, trusting] = [`${secureUrl}/disk.img`, { NODE_EXTRA_CA_CERTS: certificate }];
  expect(fetched(address, { NODE_TLS_REJECT_UNAUTHORIZED: '0' })).toContain(
    'certificate is not trusted',
  );
  expect(fetched(address, trusting)).toBe(HASH);
  expect(fetched(address.replace('127.0.0.1', 'localhost'), trusting)).toContain('ALTNAME');
  expect(fetched(`${secureUrl}/down`, trusting)).toContain('from HTTPS to plain HTTP');
});

test.skipIf(lacksRoot)('the daemon trusts the same authorities (needs root)', async () => {
  const { secureUrl, certificate } = await withDisk();
  const [address, trusting] = [`${secureUrl}/disk.img`, { NODE_EXTRA_CA_CERTS: certificate }];
  expect(imgmountWith(trusting, 'exec', address, '--', 'sha1sum', '{}').stdout).toContain(HASH);
});

test("the environment's proxy is used, unless no_proxy says otherwise", async () => {
  const [{ url, secureUrl, certificate }, proxy] = [await withDisk(), await faultyServer()];
  const env = {
    no_proxy: '',
    NO_PROXY: '',
    http_proxy: proxy.url,
    https_proxy: proxy.url,
    NODE_EXTRA_CA_CERTS: certificate,
  };
  expect(fetched(`${url}/disk.img`, { ...env, no_proxy: '127.0.0.1' })).toBe(HASH);
  expect(proxy.requests()).toEqual([]);
  expect(fetched(`${secureUrl}/disk.img`, env)).toBe(HASH);
  expect(proxy.requests()[0]).toMatchObject({ method: 'CONNECT', url: secureUrl.slice(8) });
  put(proxy.folder, 'cached.img', CONTENT);
  expect(fetched(`${url}/cached.img`, env)).toBe(HASH);
  expect(proxy.requests().at(-1).url).toBe(`${url}/cached.img`);
});

test('a token for a directory serves its other files, and one for a single file is explained', async () => {
  const { folder, url } = await nginx(`
    if ($args = folder) { break; } if ($request_uri ~ "^/(vm.vmdk|disk.001)[?]file") { break; } return 403;`);
  const { base } = branched({}, folder);
  expect(fetched(`${url}/vm.vmdk?folder`)).toBe(hashOf(base));
  put(folder, 'disk.001', CONTENT);
  expect(imgmount('info', `${url}/disk.001?file`)).toContain('further pieces may be missing');
  expect(fetched(`${url}/vm.vmdk?file`)).toMatch(/vm-flat.vmdk is missing.*access is denied/);
});

describe('an image cannot make us read', () => {
  const child = (path, parent, format = 'raw') =>
    qemuImg('create', '-u', '-f', 'qcow2', '-b', parent, '-F', format, path, CONTENT.length);

  test('a file of the host, or an unrelated file of its server', async () => {
    const { folder, url, raw } = await withDisk();
    fs.mkdirSync(join(folder, 'vm'));
    const extent = (name) =>
      put(folder, 'vm/a.vmdk', descriptorText('vmfs', [`RW 4096 VMFS "${name}"`]));
    for (const name of [
      raw,
      `file://${raw}`,
      '/disk.img',
      '../../../disk.img',
      '%2e%2e/disk.img',
    ]) {
      extent(name);
      expect(fetched(`${url}/vm/a.vmdk`), name).toContain('is missing');
    }
    for (const name of ['../disk.img', '..\\disk.img']) {
      extent(name);
      expect(fetched(`${url}/vm/a.vmdk`), name).toContain("outside the image's directory");
    }
    expect(fetched(`${url}/vm/a.vmdk`, {}, '--allow-path', url)).toBe(HASH);
  });

  test('another origin, unless the user gives or allows it', async () => {
    const [home, other] = [await nginx(), await withDisk()];
    const [remote, local] = [home.folder, tempFolder()].map((folder) => join(folder, 'top.qcow2'));
    for (const path of [remote, local]) child(path, `${other.url}/disk.img`);
    const addresses = [`${home.url}/top.qcow2`, local];
    for (const address of addresses) {
      expect(fetched(address)).toContain('cannot make imgmount use the "http" protocol');
      expect(fetched(address, {}, '--allow-path', `${other.url}/disk`)).toContain('cannot make');
      expect(imgmount('info', address)).toContain('problem:');
    }
    expect(other.requests()).toEqual([]);
    for (const address of addresses) {
      expect(fetched(address, {}, '--allow-path', other.url)).toBe(HASH);
      expect(fetched(address, {}, '--backing', `${other.url}/disk.img`)).toBe(HASH);
    }
    child(local, `${other.url}/public/../disk.img`);
    expect(fetched(local, {}, '--allow-path', `${other.url}/public`)).toContain('cannot make');
  });

  test('but a parent with a header may lie anywhere on its own server', async () => {
    const { folder, url, raw } = await withDisk();
    fs.mkdirSync(join(folder, 'vm'));
    qemuImg('convert', '-O', 'qcow2', raw, join(folder, 'base.qcow2'));
    for (const name of ['../base.qcow2', `${url}/base.qcow2`]) {
      child(join(folder, 'vm/top.qcow2'), name, 'qcow2');
      expect(fetched(`${url}/vm/top.qcow2`)).toBe(HASH);
    }
  });
});

describe.skipIf(lacksRoot)('mounted (needs root)', () => {
  const bytes = Buffer.alloc(512, 7);
  const WRITTEN = sha1(Buffer.from(CONTENT).fill(7, MiB, MiB + 512));

  test('an overlay opens through a renewed link, is tied to the version, and no secret is left anywhere', async () => {
    const { url, raw } = await withDisk('if ($arg_token ~ ^OLD) { return 410; }');
    const link = (token) => `${url.replace('//', '//me:SECRET@')}/disk.img?token=${token}-SECRET`;
    const overlay = join(tempFolder(), 'fix.qcow2');
    const mount = mountImage(tempFolder(), link('first'), '--overlay', overlay);
    onFile(mount.raw, [{ kind: 'write', offset: MiB, bytes }]);
    const { recordPath } = recordsOf().find(({ pid }) => pid === mount.pid);
    const traces = [
      recordPath,
      overlay,
      '/proc/mounts',
      `/proc/${mount.pid}/cmdline`,
      `/proc/${mount.pid}/environ`,
    ].map((path) => fs.readFileSync(path, 'latin1'));
    traces.push(mount.stderr, mount.readLog(), imgmount('list'));
    mount.unmount();
    const hashThrough = (token) => {
      const { stdout, stderr } = tryImgmount(
        'exec',
        link(token),
        '--overlay',
        overlay,
        '--',
        'sh',
        '-c',
        'cat /proc/$PPID/cmdline; sha1sum {}',
      );
      traces.push(stdout, stderr);
      return stdout + stderr;
    };
    expect(hashThrough('OLD')).toContain('has expired');
    expect(hashThrough('renewed')).toContain(WRITTEN);
    expect(fetched(overlay, {}, '--backing', link('renewed'))).toBe(WRITTEN);
    run('qemu-img', [
      'compare',
      '-q',
      '-F',
      'raw',
      overlay,
      put(tempFolder(), 'expected', Buffer.from(CONTENT).fill(7, MiB, MiB + 512)),
    ]);
    expect(tryImgmount('commit', overlay, '--backing', link('renewed')).stderr).toContain(
      'lies on a server',
    );
    fs.utimesSync(raw, 1000, 1000);
    expect(hashThrough('renewed')).toContain('has changed since');
    for (const words of [
      ['info', link('a')],
      ['check', '--json', link('a')],
      ['fsck', '--json', link('a')],
      ['info', 'one', link('a')],
    ])
      traces.push(JSON.stringify(tryImgmount(...words)));
    expect(traces.join()).toContain(`${url}/disk.img`);
    expect(traces.join()).not.toContain('SECRET');
  });

  test('--copy-on-read keeps what was fetched', async () => {
    const server = await withDisk();
    const words = [
      'exec',
      `${server.url}/disk.img`,
      '--overlay',
      join(tempFolder(), 'cache.qcow2'),
      '--copy-on-read',
    ];
    expect(imgmount(...words, '--', 'sha1sum', '{}')).toContain(HASH);
    const before = server.bytesSent();
    expect(imgmount(...words, '--', 'sha1sum', '{}')).toContain(HASH);
    expect(before).toBeGreaterThanOrEqual(CONTENT.length);
    expect(server.bytesSent() - before).toBeLessThanOrEqual(256 * KiB);
  });

  test('one file of a guest costs a small part of its image', async () => {
    const server = await nginx();
    const root = filesystem('xfs', 'root', {
      ...linux(''),
      'srv/large': new Random('large').bytes(64 * MiB),
    });
    disk(server.folder, 'web.vmdk', [root]);
    const top = join(scratch(), 'guest');
    imgmount('files', `${server.url}/web.vmdk`, top);
    expect(run('cat', [join(top, 'etc/hostname')])).toBe('guest\n');
    imgmount('unmount', top);
    expect(server.bytesSent()).toBeLessThan(16 * MiB);
    expect(imgmount('fsck', `${server.url}/web.vmdk`)).toContain('clean');
  });
});
