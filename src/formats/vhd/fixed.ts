import type { Run } from '../../disk/driver.js';
import { FlatDriver } from '../../disk/flat-driver.js';
import { scanTable } from '../../disk/table-scan.js';
import { truncated } from '../../errors.js';
import type { HostFile } from '../../host/host-file.js';
import { alignUp, SECTOR } from '../../units.js';
import type { CheckContext, RepairLevel } from '../contract/checkable.js';
import type { Findings } from '../contract/findings.js';
import type { Layer, Resizing } from '../contract/layer.js';
import { diskSize } from './disk-size.js';
import { footerIn } from './footer.js';
import { LONGEST_WRITTEN_MOVE, type Footers } from './footers.js';
import { sizeFields } from './resize.js';

/** The guest's bytes, and then the footer. */
export class FixedLayer extends FlatDriver implements Layer {
  constructor(
    file: HostFile,
    private readonly footers: Footers,
  ) {
    super(file, diskSize(file, footers));
  }

  override map(guestOffset: number, length: number): Run {
    const available = this.footers.dataEnd - guestOffset;
    if (available <= 0) throw truncated(this.file, `the data at byte ${guestOffset}`);
    return super.map(guestOffset, Math.min(length, available));
  }

  /** Other products look for the footer only at the very end. */
  startWriting(): void {
    if (this.footers.end === 'stranded') this.footers.moveTo(this.footers.dataEnd);
  }

  prepareResize(size: number): Resizing {
    const { footers } = this;
    // It goes on stating the old size until the old footer, now in the new space, is zeroed.
    const step = this.file.growsByHoles ? Infinity : LONGEST_WRITTEN_MOVE;
    for (let at = footers.dataEnd; at < size;) footers.moveTo((at = Math.min(at + step, size)));
    this.size = size;
    return { commit: () => footers.update(sizeFields(footers.fields, size)) };
  }
}

function diskEnd({ fields }: Footers): number {
  return alignUp(fields.currentSize, SECTOR);
}

/** Whether only zeros and old footers lie between the disk and its footer. */
function isBlankAfterDisk(file: HostFile, footers: Footers): boolean {
  for (const { bytes } of scanTable(file, diskEnd(footers), footers.dataEnd - diskEnd(footers))) {
    if (bytes.length > SECTOR || !footerIn(bytes, 0)?.intact) return false;
  }
  return true;
}

function hasLeak(file: HostFile, footers: Footers): boolean {
  const hasSpare = footers.end === 'stranded' || footers.dataEnd > diskEnd(footers);
  return file.regular && hasSpare && isBlankAfterDisk(file, footers);
}

export function checkFixed(
  file: HostFile,
  footers: Footers,
  context: CheckContext,
  findings: Findings,
): void {
  const { dataEnd } = footers;
  const size = diskSize(file, footers);
  if (footers.end === 'bad checksum') findings.corruption('the checksum of the footer is wrong');
  if (dataEnd < size) {
    findings.pastEnd('the end of the disk', { offset: dataEnd, length: size - dataEnd });
  } else if (hasLeak(file, footers)) {
    findings.leak(`${file.size - diskEnd(footers) - SECTOR} bytes after the disk are unused`);
  } else if (file.regular && dataEnd > diskEnd(footers)) {
    context.notice(`${file.path}: it holds data past the size in its footer, which is left alone.`);
  }
}

export function repairFixed(
  file: HostFile,
  footers: Footers,
  context: CheckContext,
  level: RepairLevel,
): void {
  if (footers.end === 'bad checksum' && level === 'all') footers.update({});
  if (footers.dataEnd < diskSize(file, footers)) {
    context.notice(`${file.path}: part of its data is missing, and cannot be restored.`);
  } else if (hasLeak(file, footers) && !footers.fields.savedState) footers.moveTo(diskEnd(footers));
}
