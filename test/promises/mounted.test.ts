import * as fs from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { MiB } from '../../src/units.js';
import { limitMemory } from '../support/cgroup.js';
import { expectImage, expectSectorsFrom, modelOf, withImage } from '../support/disks.js';
import { tempFolder } from '../support/files.js';
import { emptyImage } from '../support/guest-disk.js';
import {
  cleanUpUnder,
  CLIENT,
  clientInput,
  IMGMOUNT,
  imgmount,
  lacksRoot,
  mountImage,
  onFile,
  sha1,
  start,
  until,
} from '../support/mounts.js';
import { qemuCheck, qemuIo } from '../support/qemu.js';
import { EFFORT, Random, SEED } from '../support/random.js';
import { applyToModel, randomChange } from '../support/requests.js';
import { run } from '../support/run.js';
import { expectSound } from '../support/structure.js';
import { ALL_WRITABLE_VARIANTS, WRITABLE_VARIANTS } from '../support/variants.js';

const formatOf = ({ name }) => /^\w+/.exec(name)[0];
const BY_FORMAT = [...new Set(WRITABLE_VARIANTS.map(formatOf))].map((format) =>
  WRITABLE_VARIANTS.filter((variant) => formatOf(variant) === format),
);
/** One variant of each format, and another with each seed. */
const SAMPLED = BY_FORMAT.map((variants) => variants.at(-SEED % variants.length));
const ENCRYPTED = ALL_WRITABLE_VARIANTS.filter(({ key }) => key).slice(-1);

function build(variant) {
  const folder = tempFolder();
  fs.mkdirSync(join(folder, 'images'));
  const built = variant.build(join(folder, 'images'));
  const flags = variant.options?.format ? ['--format', variant.options.format] : [];
  if (variant.key) {
    fs.writeFileSync(join(folder, 'key'), variant.key);
    flags.push('--key-file', join(folder, 'key'));
  }
  return { folder, ...built, flags };
}

function changesFor(variant, size, count) {
  const random = new Random(`mounted ${variant.name}`);
  const earlier = [];
  return Array.from({ length: count }, () => randomChange(random, variant, size, earlier));
}

function writeThroughMount(variant, transport) {
  const { folder, path, model, flags } = build(variant);
  const { raw, unmount } = mountImage(folder, path, '--transport', transport, ...flags);
  const changes = changesFor(variant, model.size, 40 * EFFORT).filter(
    ({ kind }) => transport === 'kernel' || kind === 'write',
  );
  changes.forEach((change) => applyToModel(model, change));
  const reads = changes.map(({ offset, length }) => ({ kind: 'read', offset, length }));
  expect(onFile(raw, [...changes, ...reads])).toEqual([
    ...changes.map(({ kind, length }) => (kind === 'write' ? length : 0)),
    ...reads.map(({ offset, length }) => sha1(model.read(offset, length))),
  ]);
  unmount();
  expectImage(path, model, variant.options);
  expectSound(path, variant.options);
  variant.judge?.(path, model.save(join(folder, 'model.raw')));
}

describe.skipIf(lacksRoot)('through a real mount (needs root)', () => {
  test.each(ALL_WRITABLE_VARIANTS)('$name takes unaligned writes and holes', (variant) =>
    writeThroughMount(variant, 'kernel'),
  );

  test.each(SAMPLED)('$name takes unaligned writes through libfuse', (variant) =>
    writeThroughMount(variant, 'libfuse'),
  );

  test.each([...SAMPLED, ...ENCRYPTED])(
    '$name keeps every acknowledged write through kill -9',
    async (variant) => {
      const { folder, path, model, flags } = build(variant);
      const { raw, pid } = mountImage(folder, path, ...flags);
      const random = new Random('kill');
      const changes = changesFor(
        { ...variant, spanBytes: Math.min(variant.spanBytes, 32 * 1024) },
        model.size,
        200,
      ).map(({ kind, offset, length }) => ({ kind, offset, length }));
      // Far more than can be done before the kill, which therefore lands under load.
      const steps = Array.from({ length: 30_000 }, (_, index) => ({
        ...changes[index % changes.length],
        fill: 1 + (index % 251),
      }));
      const client = start(process.execPath, [CLIENT]);
      client.child.stdin.end(clientInput(raw, steps, { stopAtError: true }));
      const killAfter = 20 + random.below(150);
      client.child.stdout.on(
        'data',
        () =>
          client.output.stdout.split('\n').length > killAfter &&
          !client.killed &&
          (client.killed = process.kill(pid, 'SIGKILL')),
      );
      await client.exited;

      const acknowledged = client.output.stdout
        .split('\n')
        .filter((line) => /^\d+$/.test(line)).length;
      expect(acknowledged).toBeLessThan(steps.length);
      const apply = (target, step) =>
        applyToModel(target, { ...step, bytes: Buffer.alloc(step.length, step.fill) });
      // The last one counted may have been cut short, and the one after it was under way.
      steps.slice(0, acknowledged - 1).forEach((step) => apply(model, step));
      const last = steps[acknowledged - 1];
      const lastCount = Number(client.output.stdout.split('\n')[acknowledged - 1]);
      const certain = apply(
        model.clone(),
        last.kind === 'write' ? { ...last, length: lastCount } : last,
      );
      const whole = apply(model.clone(), last);

      const again = mountImage(folder, path, ...flags);
      expect(again.stderr).not.toContain('read-only');
      again.unmount();
      expectSectorsFrom(withImage(path, variant.options, modelOf), [
        certain,
        whole,
        apply(whole.clone(), steps[acknowledged]),
      ]);
      expectSound(path, variant.options, { leaks: true });
      variant.judgeCrashed?.(path);
    },
  );

  test.each(['qcow2', 'qed', 'vmdk', 'vpc', 'vhdx', 'vdi', 'parallels', 'raw'])(
    'a full filesystem gives ENOSPC, and %s carries on once it is enlarged',
    (format) => {
      const folder = cleanUpUnder(tempFolder());
      const small = join(folder, 'small');
      fs.mkdirSync(small);
      run('mount', ['-t', 'tmpfs', '-o', 'size=10m', 'tmpfs', small]);
      const image = emptyImage(
        small,
        format,
        32 * MiB,
        `disk.${format === 'vpc' ? 'vhd' : format}`,
      );
      const { raw, unmount } = mountImage(folder, image);
      const writes = Array.from({ length: 16 }, (_, index) => ({
        kind: 'write',
        offset: index * MiB,
        length: MiB,
        fill: 7,
      }));
      expect(new Set(onFile(raw, writes, { flags: ['O_RDWR', 'O_DIRECT'] }))).toEqual(
        new Set([MiB, 'ENOSPC']),
      );
      run('mount', ['-o', 'remount,size=64m', small]);
      expect(onFile(raw, [...writes, { kind: 'fsync' }])).toEqual([...writes.map(() => MiB), 0]);
      unmount();
      qemuIo(format, image, ['read -P 7 0 16M', 'read -P 0 16M 15M']);
      expectSound(image, {}, { leaks: true });
    },
  );

  test('a guest written hard under memory pressure does not deadlock the daemon', async () => {
    const folder = tempFolder();
    const { procs, timesAtLimit, throttleWriters } = limitMemory(200 * MiB);
    cleanUpUnder(folder);
    const image = emptyImage(folder, 'qcow2', 2048 * MiB);
    fs.mkdirSync(join(folder, 'guest'));
    const script = `echo $$ > "$0" && cd "$1" && "$2" disk.qcow2 mnt && mkfs.ext4 -q mnt/disk.raw &&
      mount -o loop mnt/disk.raw guest && echo mounted && read go &&
      { for n in 1 2 3; do dd if=/dev/zero bs=1M count=200 status=none | tr '\\0' $n > guest/$n & done; wait; } &&
      umount guest && e2fsck -fn mnt/disk.raw`;
    const writer = start('sh', ['-c', script, procs, folder, IMGMOUNT]);
    await until(() => writer.output.stdout.includes('mounted'));
    const isVersion1 = throttleWriters(join(folder, 'guest'));
    writer.child.stdin.end('go\n');
    await until(() => writer.child.exitCode !== null, 'the guest to finish', 90);
    expect(writer.output.stderr.includes('control group')).toBe(isVersion1);
    expect(writer.child.exitCode, writer.output.stderr).toBe(0);
    imgmount('unmount', join(folder, 'mnt'));
    expect(timesAtLimit()).toBeGreaterThan(0);
    expect(fs.statSync(image).size).toBeGreaterThan(600 * MiB);
    qemuCheck('qcow2', image);
  });
});
