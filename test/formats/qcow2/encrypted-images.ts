// QEMU takes seconds to encrypt a new image, whatever the iteration time, as it first times its
// hash. So it makes a plain, empty one here, and that gets a header from cryptsetup.
import * as fs from 'node:fs';
import { basename, join } from 'node:path';
import { expect } from 'vitest';
import { planHeaderRewrite } from '../../../src/formats/qcow2/header-rewrite.js';
import {
  CRYPT_METHOD,
  ENCRYPTION_POINTER,
  EXTENSION,
  HEADER,
  readHeader,
} from '../../../src/formats/qcow2/header.js';
import { DescriptorIo } from '../../../src/host/file-io.js';
import { HostFile } from '../../../src/host/host-file.js';
import { alignUp, KiB } from '../../../src/units.js';
import { memoryFolder, peek } from '../../support/files.js';
import { Model } from '../../support/model.js';
import { qemuImg } from '../../support/qemu.js';
import { Random } from '../../support/random.js';
import { attempt, run } from '../../support/run.js';
import { buildWithQemu, randomRange } from '../../support/variant.js';
import { ImpatientKeychain, luksFile, PASSPHRASE } from '../../volumes/luks/build.js';

/** The header and eight slots for keys of 256 bits, of which the first is in use. */
const LUKS = { bytes: 1028 * KiB, usedBytes: 132 * KiB };

export const SECRET = ['--object', `secret,id=key,data=${PASSPHRASE}`];
const imageOptions = (path) => `driver=qcow2,encrypt.key-secret=key,file.filename=${path}`;

/** Runs a command of qemu-img on an encrypted image. */
export const qemuImgOn = (command, path, before = [], after = []) =>
  attempt('qemu-img', [
    command,
    ...SECRET,
    '--image-opts',
    ...before,
    imageOptions(path),
    ...after,
  ]);

export function qemuIoOn(path, commands) {
  const flags = commands.flatMap((command) => ['-c', command]);
  const output = run('qemu-io', [
    '-t',
    'unsafe',
    ...SECRET,
    '--image-opts',
    ...flags,
    imageOptions(path),
  ]);
  expect(output).not.toMatch(/failed/i);
}

export function expectQemuCheck(path, { leaks = false } = {}) {
  const { status, stdout, stderr } = qemuImgOn('check', path);
  expect(leaks ? [0, 3] : [0], stdout + stderr.slice(0, 2000)).toContain(status);
}

/** What QEMU decrypts. */
export function readWithQemu(path, snapshot) {
  const raw = join(memoryFolder(), 'decrypted.raw');
  const flags = [...(snapshot ? ['-l', `snapshot.name=${snapshot}`] : []), '-O', 'raw'];
  expect(qemuImgOn('convert', path, flags, [raw])).toMatchObject({ status: 0 });
  return fs.readFileSync(raw);
}

export function expectQemuDecrypts(path, model) {
  expectQemuCheck(path);
  expect(readWithQemu(path).equals(model.read(0, model.size)), 'the disk').toBe(true);
}

export function withHostFile(path, use) {
  const io = new DescriptorIo(fs.openSync(path, 'r+'));
  try {
    return use(new HostFile(path, io, { writable: true, regular: true, throwaway: true }));
  } finally {
    io.close();
  }
}

export const luksAreaOf = (path) => withHostFile(path, (file) => readHeader(file).luksArea);

export function setLuksArea(path, area) {
  withHostFile(path, (file) => {
    const header = readHeader(file);
    const extensions = [
      { type: EXTENSION.encryption, data: ENCRYPTION_POINTER.encode(area) },
      ...header.extensions.filter(({ type }) => type !== EXTENSION.encryption),
    ];
    const fixedPart = HEADER.patch(header.fixedPart, { cryptMethod: CRYPT_METHOD.luks });
    planHeaderRewrite(file, header, { ...header, fixedPart, extensions }).run();
  });
}

/** An empty image. `create` is the text for `-o`, and `parent` a plain qcow2 beside it. */
export function encryptedImage(create, size, { folder = memoryFolder(), parent, cipher } = {}) {
  const path = join(folder, 'encrypted.qcow2');
  const backing = parent ? ['-b', basename(parent.path), '-F', 'qcow2'] : [];
  qemuImg('create', '-q', '-f', 'qcow2', '-o', create, ...backing, path, size);
  const header = luksFile(join(memoryFolder(), 'header'), {
    version: 1,
    cipher,
    keyBits: 256,
    content: Buffer.alloc(0),
    dataOffset: LUKS.bytes,
  });
  const offset = withHostFile(path, (file) => {
    const { clusterBytes } = readHeader(file);
    const end = alignUp(file.size, clusterBytes);
    file.writeBytes(end, peek(header.path, 0, LUKS.usedBytes));
    file.truncate(end + alignUp(LUKS.bytes, clusterBytes));
    return end;
  });
  setLuksArea(path, { offset, length: LUKS.bytes });
  // This counts the new clusters.
  expect(qemuImgOn('check', path, ['-r', 'all'])).toMatchObject({ status: 0 });
  return { folder, path, model: parent ? parent.model.resized(size) : new Model(size) };
}

export function encryptedVariant(name, traits, shape) {
  const { create, cipher, hasParent, hasSnapshot, hasDataFile } = traits;
  const size = 96 * KiB + 512;
  let snapshot;
  return {
    name,
    ...shape,
    key: PASSPHRASE,
    options: { keys: new ImpatientKeychain() },
    build(folder) {
      const base = [{ format: 'qcow2', size, create: 'cluster_size=4k' }];
      const parent = hasParent && buildWithQemu(folder, base, shape);
      const dataFile = hasDataFile ? `,data_file=${folder}/data.img` : '';
      const { path, model } = encryptedImage(create + dataFile, size, { folder, parent, cipher });
      const random = new Random(name);
      const scribble = (count) => {
        const commands = Array.from({ length: count }, (_, index) => {
          const { offset, length } = randomRange(random, shape, size);
          const value = index % 4 === 3 ? 0 : 1 + random.below(255);
          model.fill(offset, length, value);
          return `write ${value ? `-P ${value}` : '-z'} ${offset} ${length}`;
        });
        qemuIoOn(path, commands);
      };
      scribble(8);
      if (hasSnapshot) {
        expect(qemuImgOn('snapshot', path, ['-c', 'first'])).toMatchObject({ status: 0 });
        snapshot = model.read(0, size);
        scribble(2);
      }
      return { path, model };
    },
    judge(path, rawPath) {
      expectQemuDecrypts(path, Model.of(fs.readFileSync(rawPath)));
      if (hasSnapshot) expect(readWithQemu(path, 'first').equals(snapshot), 'snapshot').toBe(true);
    },
    judgeCrashed: (path) => expectQemuCheck(path, { leaks: true }),
  };
}
