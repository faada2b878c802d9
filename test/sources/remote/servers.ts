import { spawn } from 'node:child_process';
import { createHash, createHmac } from 'node:crypto';
import * as fs from 'node:fs';
import { createServer } from 'node:net';
import { join } from 'node:path';
import { expect } from 'vitest';
import { serverProgram } from '../../../scripts/servers.js';
import { tempFolder } from '../../support/files.js';
import { IMGMOUNT, sha1, start, until } from '../../support/mounts.js';
import { attempt, run } from '../../support/run.js';

export async function freePort() {
  const server = createServer();
  await new Promise((done) => server.listen(0, '127.0.0.1', done));
  const { port } = server.address();
  await new Promise((done) => server.close(done));
  return port;
}

const linesOf = (path) =>
  fs.existsSync(path) ? fs.readFileSync(path, 'utf8').split('\n').slice(0, -1) : [];

export async function faultyServer(folder = tempFolder()) {
  const setFaults = (...faults) => {
    fs.writeFileSync(join(folder, 'faults.new'), JSON.stringify(faults));
    fs.renameSync(join(folder, 'faults.new'), join(folder, 'faults.json'));
  };
  setFaults();
  const { output } = start(process.execPath, [
    join(import.meta.dirname, 'faulty-server.js'),
    folder,
  ]);
  await until(() => output.stdout.endsWith('\n'));
  return {
    ...{ folder, setFaults, url: `http://127.0.0.1:${output.stdout.trim()}` },
    requests: () => linesOf(join(folder, 'requests')).map((line) => JSON.parse(line)),
  };
}

/** Serves a new folder by HTTP and HTTPS. `locations` is more of nginx's configuration. */
export async function nginx(locations = '') {
  const [own, folder] = [tempFolder(), tempFolder()];
  const [port, securePort] = [await freePort(), await freePort()];
  const key = '-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout key.pem'.split(' ');
  const name = ['-subj', '/CN=test', '-addext', 'subjectAltName=IP:127.0.0.1'];
  run('openssl', ['req', '-x509', ...key, ...name, '-out', 'certificate.pem'], { cwd: own });
  const temporary = ['client_body', 'proxy', 'fastcgi', 'uwsgi', 'scgi'];
  fs.writeFileSync(
    join(own, 'nginx.conf'),
    `daemon off; master_process off; pid pid; events {}
    http {
      log_format short '$connection $body_bytes_sent $request'; access_log log short;
      ${temporary.map((kind) => `${kind}_temp_path .;`).join(' ')}
      server {
        listen 127.0.0.1:${port}; listen 127.0.0.1:${securePort} ssl;
        ssl_certificate certificate.pem; ssl_certificate_key key.pem;
        root ${folder}; ${locations}
      }
    }`,
  );
  const { output } = start(serverProgram('nginx', 'usr/sbin'), [
    '-p',
    own,
    '-c',
    'nginx.conf',
    '-e',
    'stderr',
  ]);
  await until(() => fs.existsSync(join(own, 'pid')) || output.stderr.includes('still could not'));
  expect(output.stderr).toBe('');
  const requests = () => linesOf(join(own, 'log')).map((line) => line.split(' '));
  return {
    ...{ folder, requests, certificate: join(own, 'certificate.pem') },
    ...{ url: `http://127.0.0.1:${port}`, secureUrl: `https://127.0.0.1:${securePort}` },
    bytesSent: () => requests().reduce((sum, [, bytes]) => sum + Number(bytes), 0),
  };
}

export const MINIO = serverProgram('minio', 'bin');

/** The caller stops it. `env` is what a client needs. */
export async function minio() {
  const folder = fs.mkdtempSync('/var/tmp/imgmount-minio-');
  const address = `127.0.0.1:${await freePort()}`;
  const settings = { MINIO_BROWSER: 'off', MINIO_UPDATE: 'off', MINIO_CI_CD: 'on' };
  const server = spawn(
    MINIO,
    ['server', '--quiet', '--address', address, '--certs-dir', join(folder, '.certs'), folder],
    {
      env: {
        ...process.env,
        ...settings,
        MINIO_ROOT_USER: 'test',
        MINIO_ROOT_PASSWORD: 'testsecret',
      },
      stdio: 'ignore',
    },
  );
  const exited = new Promise((done) => server.on('close', done));
  const stop = async () => {
    server.kill('SIGKILL');
    await exited;
    fs.rmSync(folder, { recursive: true });
  };
  const url = `http://${address}`;
  const isReady = () => attempt('curl', ['-sf', '-m5', `${url}/minio/health/cluster`]).status === 0;
  await until(isReady, 'MinIO', 120).catch((error) => stop().then(() => Promise.reject(error)));
  return {
    url,
    stop,
    env: { AWS_ENDPOINT_URL: url, AWS_ACCESS_KEY_ID: 'test', AWS_SECRET_ACCESS_KEY: 'testsecret' },
  };
}

/** Runs imgmount with more of an environment. */
export const imgmountWith = (env, ...words) =>
  attempt(IMGMOUNT, words, { env: { ...process.env, ...env } });

/** The hash of the disk at an address, or else the error. */
export function fetched(address, env = {}, ...flags) {
  const { status, stdout, stderr } = attempt(
    IMGMOUNT,
    ['convert', address, '-', '--to', 'raw', ...flags],
    {
      env: { ...process.env, ...env },
      encoding: 'buffer',
    },
  );
  return status === 0 ? sha1(stdout) : String(stderr);
}

/** Makes a bucket or an object, signed by curl. `path` is escaped already. */
export function upload({ url }, path, content = '') {
  const signing = ['--aws-sigv4', 'aws:amz:us-east-1:s3', '-u', 'test:testsecret'];
  const payload = ['-H', 'x-amz-content-sha256: UNSIGNED-PAYLOAD', '--data-binary', '@-'];
  run('curl', ['-sS', '--fail-with-body', '-X', 'PUT', ...signing, ...payload, `${url}/${path}`], {
    input: content,
  });
}

/** A link for GET, as Signature Version 4 defines it. */
export function presigned({ url }, path, seconds, from = Date.now()) {
  const time = new Date(from).toISOString().replace(/[-:]|\.\d+/g, '');
  const scope = [time.slice(0, 8), 'us-east-1', 's3', 'aws4_request'];
  const query = new URLSearchParams({
    'X-Amz-Algorithm': 'AWS4-HMAC-SHA256',
    'X-Amz-Credential': ['test', ...scope].join('/'),
    'X-Amz-Date': time,
    'X-Amz-Expires': seconds,
    'X-Amz-SignedHeaders': 'host',
  });
  const request = [
    'GET',
    `/${path}`,
    query,
    `host:${new URL(url).host}\n`,
    'host',
    'UNSIGNED-PAYLOAD',
  ];
  const digest = createHash('sha256').update(request.join('\n')).digest('hex');
  const signature = [
    ...scope,
    ['AWS4-HMAC-SHA256', time, scope.join('/'), digest].join('\n'),
  ].reduce((key, text) => createHmac('sha256', key).update(text).digest(), 'AWS4testsecret');
  return `${url}/${path}?${query}&X-Amz-Signature=${signature.toString('hex')}`;
}
