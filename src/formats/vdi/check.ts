import type { HostFile } from '../../host/host-file.js';
import type { CheckContext, RepairLevel } from '../contract/checkable.js';
import { Findings } from '../contract/findings.js';
import { BlockMap } from '../shared/block-map.js';
import { compact, isBeyondRepair, mendEntries } from '../shared/block-moves.js';
import { geometryOf, isComplete, readHeader } from './header.js';

export function check(file: HostFile, context: CheckContext, findings: Findings): void {
  const header = readHeader(file);
  const blocks = new BlockMap(file, geometryOf(file, header), context.tableCache);
  const { dataOffset, slotBytes } = blocks.geometry;
  const { census, end } = blocks.survey(findings, context);
  if (blocks.storedEntries < header.blocks) return;
  census.reportLeaks(findings, slotBytes);

  const counted = header.blocksAllocated;
  const used = (end - dataOffset) / slotBytes;
  const present = file.regular ? Math.floor((file.size - dataOffset) / slotBytes) : used;
  const missing = counted - Math.max(present, used);
  const claim = `the header counts ${counted} allocated blocks`;
  if (counted < used && !(counted === header.blocks && isComplete(file, header))) {
    findings.corruption(`${claim}, but the map needs ${used}: a new block would replace another`);
  } else if (missing > 0) findings.leak(`${claim}, ${missing} more than there are`, missing);
  if (counted > header.blocks) {
    findings.leak(`${claim} of ${header.blocks}, which VirtualBox refuses to open`, 0);
  }
}

export function repair(file: HostFile, context: CheckContext, level: RepairLevel): void {
  const blocks = new BlockMap(file, geometryOf(file, readHeader(file)), context.tableCache);
  const findings = new Findings();
  check(file, context, findings);
  if (findings.corruptions + findings.leaks === 0 || isBeyondRepair(blocks, context)) return;
  // What looks unused may be the block that a damaged entry has lost.
  if (findings.corruptions > 0 && level === 'leaks') return;
  // The modification UUID stays: what could be read is the same, so children remain valid.
  mendEntries(blocks, context);
  compact(blocks, context);
}
