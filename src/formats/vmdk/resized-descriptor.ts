import type { HostFile } from '../../host/host-file.js';
import { SECTOR } from '../../units.js';
import type { ResizeFiles } from '../contract/layer.js';
import {
  applyEdit,
  canRewriteEmbedded,
  planEdit,
  replaced,
  rewriteEmbedded,
  type Edit,
} from './descriptor-edit.js';
import { textToBytes } from '../../vmware-text.js';
import type { Descriptor, ExtentLine, Span } from './descriptor.js';
import { readDiskFile, sizeOf, type DiskFile } from './disk-file.js';
import { cylindersFor, extentLine, type NewExtent } from './new-descriptor.js';

/** A change to a descriptor's text. */
type Change = [old: Span, value: string];

/**
 * Gives the last extent's line another size, and more lines behind it. Blanks at its end go, since
 * VirtualBox rejects one after an offset.
 */
function extentChange(
  { extents, content: { text } }: Descriptor,
  lastSize: number,
  added: readonly NewExtent[] = [],
): Change {
  const { sectors } = extents.at(-1) as ExtentLine;
  const [value = ''] = text.slice(sectors.at).split(/[\r\n]/, 1);
  const lineEnd = /\r\n|\r|\n/.exec(text)?.[0] ?? '\n';
  let end = value.length;
  while (value[end - 1] === ' ' || value[end - 1] === '\t') end--;
  const own = lastSize / SECTOR + value.slice(sectors.value.length, end);
  return [{ at: sectors.at, value }, [own, ...added.map(extentLine)].join(lineEnd)];
}

/** The geometry is advice to the BIOS. It is only ever raised. */
function cylinderChange(descriptor: Descriptor, size: number): Change | undefined {
  const span = descriptor.settings.get('ddb.geometry.cylinders');
  const cylinders = cylindersFor(
    size,
    Number(descriptor.value('ddb.geometry.heads')),
    Number(descriptor.value('ddb.geometry.sectors')),
  );
  const isMore = span && Number.isFinite(cylinders) && cylinders > Number(span.value);
  return isMore ? [span, String(cylinders)] : undefined;
}

function textWith(descriptor: Descriptor, ...changes: (Change | undefined)[]): string {
  return changes
    .filter((change) => change !== undefined)
    .sort(([a], [b]) => b.at - a.at)
    .reduce((text, change) => replaced(text, ...change), descriptor.content.text);
}

function planSizeEdit(descriptor: Descriptor, lastSize: number): Edit | undefined {
  return planEdit(descriptor, ...extentChange(descriptor, lastSize), '\n');
}

export function canRecordSize({ descriptor }: DiskFile, lastSize: number): boolean {
  return (
    descriptor.place.roomBytes === undefined ||
    planSizeEdit(descriptor, lastSize) !== undefined ||
    canRewriteEmbedded(descriptor, textWith(descriptor, extentChange(descriptor, lastSize)))
  );
}

/** Records the last extent's size inside the disk's file, atomically. False if it cannot. */
export function recordSizeInPlace(file: HostFile, lastSize: number): boolean {
  const { descriptor } = readDiskFile(file);
  const edit = planSizeEdit(descriptor, lastSize);
  const text = textWith(descriptor, extentChange(descriptor, lastSize));
  if (edit) applyEdit(descriptor, edit);
  else if (canRewriteEmbedded(descriptor, text)) rewriteEmbedded(descriptor, text);
  else return false;

  // The cylinders stay as they are where one sector cannot change them.
  const resized = readDiskFile(file);
  const change = cylinderChange(resized.descriptor, sizeOf(resized));
  const cylinders = change && planEdit(resized.descriptor, ...change);
  if (cylinders) applyEdit(resized.descriptor, cylinders);
  return true;
}

/** Records the new extents, atomically. Returns the disk's file, which may be a new one. */
export function recordGrowth(
  file: HostFile,
  files: ResizeFiles,
  growth: { size: number; lastSize: number; added: readonly NewExtent[] },
): HostFile {
  const { size, lastSize, added } = growth;
  if (added.length === 0 && recordSizeInPlace(file, lastSize)) return file;
  const { descriptor } = readDiskFile(file);
  if (descriptor.place.roomBytes !== undefined)
    throw descriptor.invalid('has no room for the new size');
  const text = textWith(
    descriptor,
    extentChange(descriptor, lastSize, added),
    cylinderChange(descriptor, size),
  );
  const { rest, units } = descriptor.content;
  return files.replaceOwnFile(textToBytes(text + rest, units));
}
