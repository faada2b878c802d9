import { randomUUID } from 'node:crypto';
import * as fs from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { describeImage } from '../../../src/tools/info.js';
import { KiB } from '../../../src/units.js';
import { makeVdi, setFields } from '../../formats/vdi/images.js';
import { put } from '../../formats/vmdk/images.js';
import { expectRefused } from '../../support/archives.js';
import { expectImage, noticesOf } from '../../support/disks.js';
import { memoryFolder } from '../../support/files.js';
import { start, until } from '../../support/mounts.js';
import { run } from '../../support/run.js';
import { controllers, MACHINE_UUID, medium, snapshotted, uuidOf, vboxText } from './build.js';

test('a .vbox opens at its current state, not at a snapshot', () => {
  const { folder, vbox, child } = snapshotted();
  for (const path of [vbox, folder]) expectImage(path, child.model);
  expect(noticesOf(vbox)).toEqual({ writable: true, notices: '' });
});

test('older settings keep their controllers outside <Hardware>, and ports give the order', () => {
  const { folder, base } = snapshotted();
  const data = makeVdi(join(folder, 'dätä.vdi'), { size: 8 * KiB, blocks: [[0, 9]] });
  const media = medium(data, 'C:\\VMs\\vm\\d&#228;tä.vdi') + medium(base, 'base.vdi');
  const vbox = put(folder, 'vm.vbox', vboxText(media, `<Hardware/>${controllers(base, data)}`));
  expect(describeImage(vbox).disks).toEqual(['base.vdi', 'dätä.vdi']);
  expectImage(vbox, data.model, { disk: uuidOf(data) });
});

test("a linked clone's disk is found by its UUID, and another that is not listed is an error", () => {
  const { folder, child } = snapshotted();
  const vbox = put(folder, 'vm.vbox', vboxText('', controllers(child)));
  expectRefused(vbox, 'not-found', 'does not say where its disk');
  fs.renameSync(child.path, join(folder, `Snapshots/{${uuidOf(child)}}.vdi`));
  expectImage(vbox, child.model);
});

test('as many snapshots in a row as VirtualBox allows are read', () => {
  const { folder, base } = snapshotted();
  const past = '<Snapshot><Snapshots>'.repeat(250) + '</Snapshots></Snapshot>'.repeat(250);
  const text = vboxText(medium(base, 'base.vdi'), past + controllers(base));
  expectImage(put(folder, 'vm.vbox', text), base.model);
});

test("a saved machine's disks are read-only, also in Snapshots/", () => {
  const { vbox, child } = snapshotted({ attributes: 'stateFile="Snapshots/2024.sav"' });
  for (const path of [vbox, child.path]) {
    expect(noticesOf(path)).toEqual({
      writable: false,
      notices: expect.stringContaining('saved state'),
    });
    expect(noticesOf(path, { ignoreMachineState: true }).writable).toBe(true);
  }
});

test.each(['UUID', '{UUID}', 'B\u00fcro UUID'])(
  'a machine that was started on this host as %s is noticed',
  async (id) => {
    const { vbox, child } = snapshotted();
    const uuid = randomUUID();
    fs.writeFileSync(
      vbox,
      fs
        .readFileSync(vbox, 'utf8')
        .replace(MACHINE_UUID, uuid)
        .replace('name="vm"', `name="B\u00fcro ${uuid}"`),
    );
    const { child: vm, output } = start('sh', [
      '-c',
      'echo up; read line',
      'VBoxHeadless',
      '--startvm',
      id.replace('UUID', uuid),
    ]);
    await until(() => output.stdout !== '');
    expect(noticesOf(child.path)).toEqual({
      writable: false,
      notices: expect.stringContaining(`running (process ${vm.pid})`),
    });
  },
);

test('an encrypted disk and its snapshots are refused by name, however they are reached', () => {
  const property = '<Property name="CRYPT/KeyStore" value="U0NORQ&#13;&#10;=="/>';
  const { folder, vbox, base, child } = snapshotted({ property });
  const renamed = join(folder, 'copy.vdi');
  fs.copyFileSync(base.path, renamed);
  for (const path of [vbox, base.path, child.path, renamed]) {
    for (const options of [{}, { readOnly: true }, { ignoreMachineState: true, ephemeral: true }])
      expectRefused(path, 'unsupported', 'encrypted by VirtualBox', options);
  }
  const plain = makeVdi(join(folder, 'plain.vdi'), { size: 8 * KiB });
  expect(noticesOf(plain.path).writable).toBe(true);
  put(
    folder,
    'vm.vbox',
    `<VirtualBox><MachineEncrypted uuid="{${MACHINE_UUID}}">AAAA</MachineEncrypted></VirtualBox>`,
  );
  for (const path of [vbox, plain.path])
    expectRefused(path, 'unsupported', 'encrypted by VirtualBox');
});

test('a parent that changed when a snapshot was deleted is accepted only if the .vbox lists it', () => {
  const { folder, vbox, base, child } = snapshotted();
  setFields(child.path, { parentModified: Buffer.alloc(16, 7) });
  for (const path of [vbox, child.path]) {
    expectImage(path, child.model);
    expect(noticesOf(path)).toEqual({
      writable: true,
      notices: expect.stringContaining('lists this chain'),
    });
  }
  const media = medium(base, 'base.vdi') + medium(child, 'Snapshots/now.vdi');
  put(folder, 'vm.vbox', vboxText(media, controllers(child)));
  expectRefused(vbox, 'parent-mismatch', 'should have the id');
});

test('the .vbox does not excuse a parent that is another disk', () => {
  const { vbox, base } = snapshotted();
  setFields(base.path, { uuid: Buffer.alloc(16, 7) });
  expectRefused(vbox, 'parent-mismatch', 'should have the id', { backing: [base.path] });
});

/** Moves a disk, and tells the .vbox. */
function relocate({ folder, vbox }, from, to) {
  fs.mkdirSync(join(folder, to, '..'), { recursive: true });
  fs.renameSync(join(folder, from.replace('\\', '/')), join(folder, to));
  fs.writeFileSync(vbox, fs.readFileSync(vbox, 'utf8').replace(from, to));
  return join(folder, to);
}

test('snapshots in a directory of another name protect their base, and are protected', () => {
  const machine = snapshotted({ attributes: 'stateFile="snaps/2024.sav"' });
  const child = relocate(machine, 'Snapshots\\now.vdi', `snaps/{${uuidOf(machine.child)}}.vdi`);
  expect(noticesOf(machine.base.path, { ignoreMachineState: true })).toEqual({
    writable: false,
    notices: expect.stringContaining(`base of the snapshot ${child}`),
  });
  for (const path of [machine.base.path, child])
    expect(noticesOf(path, { allowParentWrite: true }).notices).toContain('saved state');
});

test('an encrypted disk that is not beside its .vbox is refused, in an archive too', () => {
  const { folder, base } = snapshotted();
  const media = medium(base, 'base.vdi', '<Property name="CRYPT/KeyStore" value="U0NORQ=="/>');
  const vbox = put(folder, 'vm.vbox', vboxText(media, controllers(base)));
  relocate({ folder, vbox }, 'base.vdi', 'disks/base.vdi');
  const archive = join(memoryFolder(), 'backup.tar');
  run('tar', ['-cf', archive, '-C', folder, 'vm.vbox', 'disks']);
  for (const path of [vbox, archive]) expectRefused(path, 'unsupported', 'encrypted by VirtualBox');
});

test('a .vbox that is cut off is refused, rather than a disk left out', () => {
  const { folder, base, child } = snapshotted();
  const text = vboxText(
    medium(base, 'base.vdi') + medium(child, 'Snapshots/now.vdi'),
    controllers(child, base),
  );
  const cut = text.slice(0, text.lastIndexOf('<AttachedDevice'));
  expectRefused(put(folder, 'vm.vbox', cut), 'corrupt', 'cut off');
});

test('no more settings are read once they list 4096 images', () => {
  const { folder, base, child } = snapshotted();
  put(folder, 'a.vbox', vboxText(medium(base, 'base.vdi').repeat(4096), ''));
  expect(noticesOf(child.path).notices).toContain('only 1 of 2 settings files');
});
