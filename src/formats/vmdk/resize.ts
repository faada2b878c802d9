import { FlatDriver } from '../../disk/flat-driver.js';
import type { HostFile } from '../../host/host-file.js';
import type { OpenContext } from '../contract/format.js';
import type { ResizeFiles } from '../contract/layer.js';
import type { ExtentLine } from './descriptor.js';
import type { DiskFile } from './disk-file.js';
import { furtherNames } from './extent-names.js';
import { ExtentOpener, type Extent } from './extents.js';
import { commitCapacity, growTables } from './grow-tables.js';
import { grownShape, planGrowth, type GrowthPlan } from './growth-plan.js';
import { createHosted } from './new-extent.js';
import { recordGrowth } from './resized-descriptor.js';
import { SparseExtent } from './sparse-extent.js';

export interface Growth {
  readonly added: readonly Extent[];
  /** Returns the disk's file, which may be a new one. */
  commit(): HostFile;
}

/** Makes the last extent's driver larger, and any further extents. No descriptor shows it yet. */
export function prepareGrowth(
  disk: DiskFile,
  last: Extent,
  size: number,
  files: ResizeFiles,
  context: OpenContext,
): Growth {
  const plan = planGrowth(disk, last, size);
  const { lastSize } = plan;
  const grows = lastSize > last.driver.size;
  if (grows) growExtent(last, lastSize);
  const lines = addExtents(disk, last, plan, files, context);
  const opener = new ExtentOpener({ ...disk, extents: lines }, context);
  return {
    added: lines.map((line) => opener.open(line)),
    commit() {
      // The header first: an extent may hold more than its descriptor says, but never less.
      if (grows && last.driver instanceof SparseExtent) commitCapacity(last.driver);
      const added = lines.map((line) => ({ ...line, name: line.spelledName }));
      return recordGrowth(disk.file, files, { size, lastSize, added });
    },
  };
}

function growExtent({ line, file, driver }: Extent, size: number): void {
  if (driver instanceof SparseExtent) {
    growTables(driver, grownShape(driver, size));
    driver.size = size;
  } else if (file && driver instanceof FlatDriver) {
    if (file.size < line.hostOffset + size) file.truncate(line.hostOffset + size);
    file.sync();
    driver.size = size;
  }
}

function addExtents(
  disk: DiskFile,
  last: Extent,
  { addedSizes, grains }: GrowthPlan,
  files: ResizeFiles,
  context: OpenContext,
): ExtentLine[] {
  const names = furtherNames(disk, last, grains ? 's' : 'f', files, context);
  const template = { ...last.line, type: grains ? 'SPARSE' : 'FLAT', hostOffset: 0 };
  return addedSizes.map((size) => {
    const { name, spelled } = names.next().value;
    files.addPart(name, (file) =>
      grains ? createHosted(file, size, grains) : file.truncate(size),
    );
    return { ...template, access: 'RW', size, names: [name], spelledName: spelled };
  });
}
