import * as fs from 'node:fs';
import { expect, test } from 'vitest';
import { ImgmountError } from '../../src/errors.js';
import { put } from '../formats/vmdk/images.js';
import { ovfText } from '../machines/ovf/build.js';
import { snapshotted } from '../machines/vbox/build.js';
import { branched } from '../machines/vmx/build.js';
import { expectImage, noticesOf } from '../support/disks.js';
import { EFFORT, Random } from '../support/random.js';

const SCRAPS = [
  '"',
  '\n',
  '\0',
  '<',
  '>',
  '=',
  '&#0;',
  '../',
  '|',
  '\x1b[2J',
  '9'.repeat(5000),
  ' '.repeat(50_000),
];

function mutated(random, text) {
  const at = random.below(text.length);
  const piece = text.subarray(at, at + 1 + random.below(80));
  const middle = random.pick([
    Buffer.alloc(0),
    random.bytes(1),
    Buffer.from(random.pick(SCRAPS)),
    Buffer.concat([piece, piece]),
  ]);
  const end = random.chance(0.1) ? text.length : at + random.pick([0, 1, piece.length]);
  return Buffer.concat([text.subarray(0, at), middle, text.subarray(end)]);
}

const MACHINES = {
  vmx() {
    const { vmx, current } = branched();
    return [vmx, current];
  },
  vbox() {
    const { vbox, child } = snapshotted();
    return [vbox, child];
  },
  ovf() {
    const { folder, current } = branched();
    return [put(folder, 'vm.ovf', ovfText([{ href: 'vm-000001.vmdk' }])), current];
  },
};

test.each(Object.keys(MACHINES))('a damaged .%s gives its disk or a clean error', (kind) => {
  const [settings, disk] = MACHINES[kind]();
  const [text, random] = [fs.readFileSync(settings), new Random(kind)];
  const outcomes = { opened: 0, refused: 0 };
  for (let round = 0; round < 150 * EFFORT; round++) {
    const damaged = mutated(random, text);
    fs.writeFileSync(settings, damaged);
    const before = process.cpuUsage();
    try {
      expectImage(settings, disk.model);
      outcomes.opened++;
    } catch (error) {
      expect(error, `${error.stack}\n${damaged}`).toBeInstanceOf(ImgmountError);
      expect(error.message).not.toMatch(/\p{Cc}/u);
      outcomes.refused++;
    }
    expect(noticesOf(disk.path).writable).toBe(true);
    // Processor time, which a busy machine does not stretch. It catches a hang.
    expect(process.cpuUsage(before).user).toBeLessThan(3e6);
  }
  expect(Math.min(outcomes.opened, outcomes.refused)).toBeGreaterThan(10);
});
