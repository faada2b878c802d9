import * as fs from 'node:fs';
import { join, relative } from 'node:path';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { KiB, MiB } from '../../../src/units.js';
import { put } from '../../formats/vmdk/images.js';
import { snapshotted } from '../../machines/vbox/build.js';
import { branched } from '../../machines/vmx/build.js';
import { filesUnder, tempFolder } from '../../support/files.js';
import { cleanUpUnder, imgmount, lacksRoot, onFile, sha1 } from '../../support/mounts.js';
import { Random } from '../../support/random.js';
import { run } from '../../support/run.js';
import {
  faultyServer,
  fetched,
  imgmountWith,
  MINIO,
  minio,
  presigned,
  upload,
} from '../remote/servers.js';

const CONTENT = new Random('s3').bytes(4 * MiB);
const HASH = sha1(CONTENT);
const hashOf = ({ model }) => sha1(model.read(0, model.size));

describe.skipIf(!MINIO)('with a real server (needs MinIO, from conda-forge)', () => {
  let server;
  beforeAll(async () => {
    server = await minio();
    for (const bucket of ['private', 'public']) {
      upload(server, bucket);
      upload(server, `${bucket}/disk.img`, CONTENT);
    }
    const allow = {
      Effect: 'Allow',
      Principal: '*',
      Action: 's3:GetObject',
      Resource: 'arn:aws:s3:::public/*',
    };
    upload(server, 'public?policy=', JSON.stringify({ Version: '2012-10-17', Statement: [allow] }));
  });
  afterAll(() => server?.stop());

  function uploadFolder(folder, prefix) {
    const escaped = (key) => key.split('/').map(encodeURIComponent).join('/');
    for (const path of filesUnder(folder))
      upload(server, escaped(`${prefix}/${relative(folder, path)}`), fs.readFileSync(path));
  }

  test('machines are found by their directory, under keys that need escaping', () => {
    const [vmware, virtualBox] = [branched(), snapshotted()];
    uploadFolder(vmware.folder, 'private/web 1+ü%41');
    uploadFolder(virtualBox.folder, 'private/vbox');
    expect(fetched('s3://private/web 1+ü%41/', server.env)).toBe(hashOf(vmware.current));
    expect(fetched('s3://private/vbox/vm.vbox', server.env)).toBe(hashOf(virtualBox.child));
  });

  test('a profile gives the credentials and the server', () => {
    const AWS_CONFIG_FILE = put(
      tempFolder(),
      'config',
      `[profile backup]\nregion = eu-west-1\nendpoint_url = ${server.url.replace('127.0.0.1', 'localhost')}\naws_access_key_id = test\naws_secret_access_key = testsecret\n`,
    );
    const env = { AWS_CONFIG_FILE, AWS_PROFILE: 'backup', AWS_ENDPOINT_URL: undefined };
    expect(fetched('s3://private/disk.img', env)).toBe(HASH);
  });

  test('a public bucket needs no credentials and no listing, and a private one says so', () => {
    const env = { AWS_ENDPOINT_URL: server.url };
    expect(fetched('s3://public/disk.img', env)).toBe(HASH);
    expect(fetched('s3://private/disk.img', env)).toMatch(/denied.*no credentials were found/);
    const wrong = fetched('s3://private/disk.img', {
      ...server.env,
      AWS_SECRET_ACCESS_KEY: 'WRONG',
    });
    expect(wrong).toMatch(/^imgmount: s3:[^\n]*SignatureDoesNotMatch[^\n]*\n$/);
    expect(fetched('s3://private/gone.img', server.env)).toContain('NoSuchKey');
  });

  test('a presigned link works although it refuses HEAD, and an expired one says so', () => {
    const link = presigned(server, 'private/disk.img', 600);
    expect(run('curl', ['-sI', link])).toContain('403');
    expect(fetched(link)).toBe(HASH);
    const error = fetched(presigned(server, 'private/disk.img', 600, Date.now() - 700_000));
    expect(error).toContain('has expired');
    expect(error).not.toContain('X-Amz');
  });

  test.skipIf(lacksRoot)(
    'a replaced object is EIO, and its overlay no longer opens (needs root)',
    () => {
      upload(server, 'private/changing.img', CONTENT);
      const folder = cleanUpUnder(tempFolder());
      const [mountpoint, overlay] = ['mnt', 'fix.qcow2'].map((name) => join(folder, name));
      const mount = () =>
        imgmountWith(server.env, 's3://private/changing.img', mountpoint, '--overlay', overlay);
      const raw = mount().stdout.trim();
      expect(onFile(raw, [{ kind: 'write', offset: 0, bytes: Buffer.alloc(512, 7) }])).toEqual([
        512,
      ]);
      const link = presigned(server, 'private/changing.img', 600);
      expect(fetched(overlay, {}, '--backing', link, '--force-share')).toBe(
        sha1(Buffer.from(CONTENT).fill(7, 0, 512)),
      );
      upload(server, 'private/changing.img', Buffer.alloc(CONTENT.length, 1));
      expect(
        onFile(raw, [
          { kind: 'read', flags: ['O_RDONLY', 'O_DIRECT'], offset: 3 * MiB, length: 4 * KiB },
        ]),
      ).toEqual(['EIO']);
      imgmount('unmount', mountpoint);
      expect(mount().stderr).toContain('has changed since');
    },
  );
});

describe('with a faulty server', () => {
  async function bucket(...faults) {
    const server = await faultyServer();
    fs.mkdirSync(join(server.folder, 'bucket'));
    put(server.folder, 'bucket/disk.img', CONTENT);
    server.setFaults({ url: 'list-type', status: 403 }, ...faults);
    const env = {
      AWS_ENDPOINT_URL: server.url,
      AWS_ACCESS_KEY_ID: 'id',
      AWS_SECRET_ACCESS_KEY: 'key',
    };
    return { server, outcome: fetched('s3://bucket/disk.img', env) };
  }
  const body = (code, message) =>
    `<Error><Code>${code}</Code><Message>${message}</Message></Error>`;

  test("a bucket's own region is used once it is known, and a passing failure is tried again", async () => {
    const { server, outcome } = await bucket(
      {
        status: 301,
        times: 1,
        headers: { 'x-amz-bucket-region': 'eu-north-1' },
        body: body('PermanentRedirect', ''),
      },
      { status: 503, times: 1, at: MiB, body: body('SlowDown', '') },
      { kind: 'cut', times: 1, at: 3 * MiB },
    );
    expect(outcome).toBe(HASH);
    const regions = server.requests().map(({ headers }) => headers.authorization.split('/')[2]);
    expect([regions[0], new Set(regions.slice(1))]).toEqual(['us-east-1', new Set(['eu-north-1'])]);
  });

  test('an expired token says so', async () => {
    const { outcome } = await bucket({
      status: 400,
      at: 3 * MiB,
      body: body('ExpiredToken', 'The token has expired.'),
    });
    expect(outcome).toContain('credential has expired');
  });

  test('a redirect is not followed with the credentials', async () => {
    const other = await faultyServer();
    const { outcome } = await bucket({
      status: 307,
      headers: { location: `${other.url}/disk.img` },
    });
    expect([outcome, other.requests()]).toEqual([expect.stringContaining('307'), []]);
  });
});

test('a local image loads none of the packages for URLs', () => {
  const trace = join(tempFolder(), 'trace');
  run('strace', [
    '-fo',
    trace,
    '-e',
    'trace=openat',
    'bin/imgmount.cjs',
    'info',
    put(tempFolder(), 'disk.img', CONTENT),
  ]);
  expect(fs.readFileSync(trace, 'utf8')).toContain('program.cjs');
  expect(fs.readFileSync(trace, 'utf8')).not.toMatch(/aws|proxy|fetch-thread/);
});
