import { USE_SALVAGE } from '../advice.js';
import type { Disk } from '../disk/disk.js';
import type { Driver } from '../disk/driver.js';
import { mergeRanges, type GuestRange } from '../disk/ranges.js';
import { isLoss, Salvage } from '../disk/salvage.js';
import { fileError, hasCode } from '../errors.js';
import { Findings } from '../formats/contract/findings.js';
import type { ChainFiles } from '../image/chain-files.js';
import { driversOf, type OpenLayer } from '../image/chain.js';
import { formatSize, MiB } from '../units.js';
import { checkContext, type ToolOptions } from './tool-options.js';

/** A layer whose damage puts some of the disk in doubt. */
export interface Damage {
  readonly layer: OpenLayer;
  readonly cause: string;
  readonly truncated: boolean;
  readonly ranges: readonly GuestRange[];
}

function findingsOf(files: ChainFiles, layer: OpenLayer, options: ToolOptions): Findings {
  const findings = new Findings();
  const context = {
    ...checkContext(files, layer, options),
    snapshot: layer.snapshot,
    structureOnly: true,
    notice: () => undefined,
  };
  try {
    layer.format.check?.(layer.file, context, findings);
  } catch (error) {
    if (!hasCode(error, 'corrupt', 'truncated', 'not-found')) throw error;
    findings.corruption('its check could not be finished', { offset: 0, length: layer.layer.size });
  }
  return findings;
}

/** The parts of a range that none of some layers hides. */
function* showingThrough(above: readonly Driver[], range: GuestRange): Generator<GuestRange> {
  const [driver, ...others] = above;
  if (!driver) {
    yield range;
    return;
  }
  const end = Math.min(range.offset + range.length, driver.size);
  for (let offset = range.offset, length; offset < end; offset += length) {
    let isHidden = false;
    try {
      const run = driver.map(offset, end - offset);
      [length, isHidden] = [run.length, run.kind !== 'absent'];
    } catch (error) {
      if (!isLoss(error)) throw error;
      length = Math.min(end - offset, driver.clusterBytes - (offset % driver.clusterBytes));
    }
    if (!isHidden) yield* showingThrough(others, { offset, length });
  }
}

/** Checks each layer of a chain, and keeps the damage that reaches the disk which the first shows. */
export function damageIn(
  files: ChainFiles,
  layers: readonly OpenLayer[],
  options: ToolOptions,
): Damage[] {
  return layers.flatMap((layer, depth) => {
    const findings = findingsOf(files, layer, options);
    const above = driversOf(layers.slice(0, depth));
    const ranges = mergeRanges(findings.damaged).flatMap(({ offset, length }) => {
      const inside = Math.min(length, layer.layer.size - offset);
      return inside > 0 ? [...showingThrough(above, { offset, length: inside })] : [];
    });
    const cause = findings.listed.find(({ guest }) => guest)?.message ?? 'see "imgmount check"';
    return ranges.length > 0
      ? { layer, cause, truncated: findings.cutOff, ranges: mergeRanges(ranges) }
      : [];
  });
}

const bytesIn = (ranges: readonly GuestRange[]): number =>
  ranges.reduce((sum, { length }) => sum + length, 0);

export function refuseIfDamaged([first]: readonly Damage[]): void {
  if (!first) return;
  throw fileError(
    first.truncated ? 'truncated' : 'corrupt',
    first.layer,
    `it is damaged (${first.cause}), which puts ${formatSize(bytesIn(first.ranges))} of the disk in doubt.`,
    USE_SALVAGE,
  );
}

export function salvageOf(
  disk: Disk,
  layers: readonly OpenLayer[],
  damage: readonly Damage[],
): Salvage {
  const strideBytes = Math.min(
    MiB,
    ...layers.map(({ description }) => description.clusterBytes ?? MiB),
  );
  return new Salvage(
    disk,
    damage.flatMap(({ ranges }) => ranges),
    strideBytes,
  );
}

/** Lists each range that is unreadable or in doubt. `fate` says what became of the first kind. */
export function reportDamage(
  path: string,
  damage: readonly Damage[],
  lost: readonly GuestRange[],
  fate: string,
  { onNotice }: ToolOptions,
): void {
  const doubtful = without(mergeRanges(damage.flatMap(({ ranges }) => ranges)), lost);
  const lines = [
    ...lost.map((range) => ({ range, state: `unreadable, ${fate}` })),
    ...doubtful.map((range) => ({ range, state: 'copied, but may be wrong' })),
  ].sort((a, b) => a.range.offset - b.range.offset);
  for (const { range, state } of lines)
    onNotice?.(`${path}: ${range.length} bytes at offset ${range.offset}: ${state}.`);
  if (lines.length > 0)
    onNotice?.(
      `${path}: ${formatSize(bytesIn([...lost, ...doubtful]))} of the disk could not be saved for certain. Run fsck on the guest.`,
    );
}

/** Both lists are merged. */
function without(ranges: readonly GuestRange[], holes: readonly GuestRange[]): GuestRange[] {
  const left: GuestRange[] = [];
  let index = 0;
  for (const range of ranges) {
    const end = range.offset + range.length;
    let offset = range.offset;
    for (let hole; (hole = holes[index]) && hole.offset < end; index++) {
      if (hole.offset > offset) left.push({ offset, length: hole.offset - offset });
      offset = Math.max(offset, hole.offset + hole.length);
      if (offset > end) break;
    }
    if (offset < end) left.push({ offset, length: end - offset });
  }
  return left;
}
