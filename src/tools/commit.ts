import { readBytes, type Disk } from '../disk/disk.js';
import { Engine } from '../disk/engine.js';
import type { GuestRange } from '../disk/ranges.js';
import { isLoss, Salvage } from '../disk/salvage.js';
import { fileError } from '../errors.js';
import type { ChainFiles } from '../image/chain-files.js';
import {
  described,
  driversOf,
  openLayer,
  openParents,
  refuseIfReadOnly,
  withTop,
  type OpenLayer,
} from '../image/chain.js';
import { refuseIfParent } from '../image/children.js';
import { numbered } from '../image/disks.js';
import { isEmptyLayer, isEmptyOverlay } from '../image/empty-overlay.js';
import { neighbourAt } from '../image/neighbours.js';
import { refuseIfPlainOverEncrypted } from '../image/open-image.js';
import { newParentLink } from '../image/parent-link.js';
import { openParent } from '../image/parents.js';
import { guestCanChangeProbe, probedKindOf } from '../image/raw-guard.js';
import { refuseIfInUse } from '../image/settings.js';
import { encodeStamp, stampIn, stampOf, verifyStamp } from '../image/stamp.js';
import { sourceAt } from '../sources/list.js';
import { MiB, SECTOR } from '../units.js';
import { isAllZeros } from '../zeros.js';
import { damageIn, refuseIfDamaged, reportDamage, salvageOf } from './damage.js';
import { applyResize, engineOn, vetFormatResize } from './resize.js';
import type { ToolOptions } from './tool-options.js';

/**
 * Writes an overlay into its parent and empties it. The overlay hides
 * all that is being written, so at every point it shows the same disk, and the commit can be rerun.
 * A damaged overlay is not emptied, as it may hold more than could be read.
 */
export function commitImage(
  path: string,
  options: ToolOptions = {},
): { parent: string; emptied: boolean } {
  return withTop(path, options, 'write', (files, source) => {
    const top = openLayer(files, source, { keepId: true });
    const base = openBase(files, top, options);
    const older = [...openParents(files, base, options.backing?.slice(1))];
    const ancestors = driversOf(older);
    options.keys?.refuseUnusedKeys();
    refuseIfPlainOverEncrypted(base, [top, base, ...older]);
    // All of the parent counts, as a write into its damage could change other parts of it.
    const ownDamage = damageIn(files, [top], options);
    const damage = [...ownDamage, ...damageIn(files, [base, ...older], options)];
    if (!options.salvage) refuseIfDamaged(damage);
    const overlay = engineOn(top, [...driversOf([base]), ...ancestors]);
    const target = engineOn(base, ancestors, true);
    const alone = new Engine(top.layer, [], { name: top.path, writable: false });
    const salvage = options.salvage ? salvageOf(alone, [top], ownDamage) : undefined;
    const mustGrow = needsLargerParent(overlay, target);
    if (mustGrow) vetFormatResize(files, base, overlay.size);
    refuseNewSignature(base, salvage ? salvageOf(overlay, [top], damage) : overlay, target);

    const stamp = stampIn(top);
    const relink = (committing: boolean): void => {
      const parent = described(base);
      const link = {
        ...newParentLink(top.realPath, [parent, ...older]),
        stamp: stamp && encodeStamp({ ...stampOf(parent), committing }),
      };
      overlay.keepingContent(() => overlay.restructure(() => top.layer.relink?.(link)));
    };
    // The first write changes the parent's time, which the overlay must be ready to excuse.
    if (stamp && !stamp.committing) relink(true);
    let emptied: boolean;
    try {
      if (mustGrow) applyResize(files, target, base, overlay.size);
      copyTopLayer(salvage ?? alone, target, options);
      target.flush();
      // Emptied before the id changes: a child left with the old id then has nothing to lose.
      emptied = ownDamage.length === 0 && !salvage?.lost.length;
      if (emptied) overlay.keepingContent(() => overlay.restructure(() => top.layer.empty?.()));
      target.restructure(() => base.layer.renewId?.());
    } catch (error) {
      closeQuietly(target, overlay);
      throw error;
    }
    target.close();
    // The overlay is about to record the parent's time, which a power cut must not take back.
    if (stamp) for (const origin of base.origins) origin.flushVersion?.();
    if (salvage)
      reportDamage(path, damage, salvage.lost, `so ${base.path} keeps its older bytes`, options);
    try {
      if (stamp || top.description.parent?.ids?.length) relink(false);
      overlay.close();
    } catch (error) {
      // A damaged child may take no write. It then no longer opens, but the parent is complete.
      if (emptied || !isLoss(error)) throw error;
      files.notice(
        `${top.path}: it could not be linked to its changed parent, whose id no longer matches.`,
      );
    }
    remindOfFurtherOverlay(files, path);
    return { parent: base.path, emptied };
  });
}

/** A volume that spans disks is only whole again when all their overlays are committed. */
function remindOfFurtherOverlay(files: ChainFiles, path: string): void {
  const further = neighbourAt(() => sourceAt(numbered(path, 2)));
  if (further && stampIn(further) && !isEmptyOverlay(further))
    files.notice(`${numbered(path, 2)} holds the changes to a further disk. Commit it too.`);
}

function openBase(files: ChainFiles, top: OpenLayer, options: ToolOptions): OpenLayer {
  const link = top.description.parent;
  const stamp = stampIn(top);
  const refusal = [
    !link && 'it has no parent to commit into. To make a copy, use "imgmount convert".',
    !top.layer.empty &&
      'this kind of image cannot be committed. Flatten its chain with "imgmount convert".',
    top.description.snapshots?.length &&
      'its internal snapshots need the parent as it is. Delete them first.',
    stamp?.snapshot &&
      'it lies on an internal snapshot, which cannot be written. Use "imgmount convert".',
  ].find(Boolean);
  if (refusal || !link) throw fileError('unsupported', top, String(refusal));
  const isEmpty = isEmptyLayer(top.layer);
  const source = openParent(files, top, link, {
    given: options.backing?.[0],
    writable: true,
    ignoreId: isEmpty,
  });
  refuseIfReadOnly(source);
  if (!options.ignoreMachineState) refuseIfInUse(source);
  if (!options.allowParentWrite) refuseIfParent(source, top.realPath);
  const base = openLayer(files, source, { keepId: true });
  if (stamp && !isEmpty) verifyStamp(top, stamp, base);
  return base;
}

/** The overlay took writes that a probed raw parent would have refused. */
function refuseNewSignature(base: OpenLayer, overlay: Disk, target: Disk): void {
  const kind = guestCanChangeProbe(base) ? probedKindOf(overlay) : undefined;
  if (kind === undefined || kind === probedKindOf(target)) return;
  throw fileError(
    'permission',
    base,
    `the commit would make it look like ${kind} when it is next opened. If that is meant, copy the overlay out with "imgmount convert".`,
  );
}

/** An overlay's size is rounded up to a sector, which alone is no reason to grow its parent. */
function needsLargerParent(overlay: Disk, target: Disk): boolean {
  const extra = overlay.size - target.size;
  return extra >= SECTOR || (extra > 0 && !isAllZeros(readBytes(overlay, target.size, extra)));
}

function* ownRuns(
  layer: Disk,
  end: number,
): Generator<{ offset: number; length: number; zeros: boolean }> {
  for (let offset = 0; offset < end;) {
    const { absent, zeros, length } = layer.allocated(offset, end - offset);
    if (!absent) yield { offset, length, zeros };
    offset += length;
  }
}

/** `layer` is the overlay without its parents. What a salvage cannot read of it is left out. */
function copyTopLayer(layer: Disk, target: Disk, { progress }: ToolOptions): void {
  const end = Math.min(layer.size, target.size);
  let total = 0;
  for (const { length, zeros } of ownRuns(layer, end)) total += zeros ? 0 : length;
  const buffer = Buffer.allocUnsafeSlow(MiB);
  const copy = (offset: number, length: number): void => {
    let gaps: GuestRange[] = [];
    if (layer instanceof Salvage) gaps = layer.readAround(buffer, 0, length, offset);
    else layer.read(buffer, 0, length, offset);
    let at = offset;
    for (const gap of [...gaps, { offset: offset + length, length: 0 }]) {
      target.write(buffer, at - offset, gap.offset - at, at);
      at = gap.offset + gap.length;
    }
  };
  let copied = 0;
  for (const { offset, length, zeros } of ownRuns(layer, end)) {
    if (zeros) target.zero(offset, length, 'punch');
    for (let done = 0; !zeros && done < length; done += buffer.length) {
      progress?.(copied, total);
      const count = Math.min(buffer.length, length - done);
      copy(offset + done, count);
      copied += count;
    }
  }
}

/** After an interruption, so that reserved space is given back and flags are cleared. */
function closeQuietly(...engines: Engine[]): void {
  for (const engine of engines) {
    try {
      engine.close();
    } catch {
      // The error that stopped the commit is the one to report.
    }
  }
}
