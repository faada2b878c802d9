import { add, another, say } from '../advice.js';
import type { Disk } from '../disk/disk.js';
import type { Driver } from '../disk/driver.js';
import { Engine } from '../disk/engine.js';
import { fileError } from '../errors.js';
import type { ChainFiles } from '../image/chain-files.js';
import { driversOf, openLayer, openParents, withTop, type OpenLayer } from '../image/chain.js';
import { refuseIfParent } from '../image/children.js';
import type { ImageFile } from '../image/image-file.js';
import { FilesBeside } from '../sources/local/files-beside.js';
import { formatSize } from '../units.js';
import { readContents } from '../volumes/contents.js';
import { partitionsTouching } from '../volumes/partitions.js';
import type { ToolOptions } from './tool-options.js';

export interface ResizeOptions extends ToolOptions {
  readonly shrink?: boolean;
}

export type NewSize = { to: number } | { by: number };

export function engineOn(top: OpenLayer, parents: readonly Driver[], writeback = false): Engine {
  const { path: name, writable } = top;
  return new Engine(top.layer, [...(top.layer.beneath ?? []), ...parents], {
    name,
    writable,
    writeback,
    sectorBytes: top.description.sectorBytes,
  });
}

/** Returns the sizes before and after. */
export function resizeImage(
  path: string,
  wanted: NewSize,
  options: ResizeOptions = {},
): [number, number] {
  return withTop(path, options, 'write', (files, source) => {
    const top = openLayer(files, source);
    const oldSize = top.layer.size;
    const size = 'to' in wanted ? wanted.to : oldSize + wanted.by;
    if (size === oldSize) return [oldSize, size];
    const engine = engineOn(top, driversOf([...openParents(files, source)]));
    options.keys?.refuseUnusedKeys();
    vetFormatResize(files, top, size);
    vetNewSize(files, source, engine, size, options);
    applyResize(files, engine, top, size);
    engine.close();
    return [oldSize, size];
  });
}

export function vetFormatResize(files: ChainFiles, top: OpenLayer, size: number): void {
  if (size <= 0 || !Number.isSafeInteger(size)) {
    throw fileError(
      'invalid-argument',
      top,
      `a disk cannot have ${size} bytes. It has ${top.layer.size} now.`,
    );
  }
  top.format.vetResize?.(top.file, files.contextFor(top), size);
  if (!top.format.vetResize || !top.layer.prepareResize) {
    throw fileError(
      'unsupported',
      top,
      `this ${top.format.name} layout cannot be resized. Convert it to qcow2 first.`,
    );
  }
}

/** What holds for every format: children and partitions are not ruined unasked. */
export function vetNewSize(
  files: ChainFiles,
  top: ImageFile,
  disk: Disk,
  size: number,
  options: ResizeOptions,
): void {
  if (top.source.pieces)
    throw fileError(
      'unsupported',
      top,
      'it is cut into pieces.',
      say`Join them with ${another('convert')} first.`,
    );
  if (!options.allowParentWrite) refuseIfParent(top);
  if (size >= disk.size) return;
  const table = readContents(disk);
  const cut = partitionsTouching(table.partitions, size, disk.size - size).map(
    (number) => `partition ${number}`,
  );
  if (table.kind === 'gpt') cut.push('the backup GPT');
  const loss =
    `shrinking to ${formatSize(size)} deletes the last ${formatSize(disk.size - size)}` +
    (cut.length > 0 ? `, and cuts ${cut.join(', ')}` : '');
  if (!options.shrink)
    throw fileError(
      'invalid-argument',
      top,
      `${loss}.`,
      say`If you mean that, add ${add('shrink')}.`,
    );
  if (cut.length > 0) files.notice(`${top.path}: ${loss}.`);
}

export function applyResize(files: ChainFiles, engine: Engine, top: OpenLayer, size: number): void {
  const oldSize = engine.size;
  const beside = new FilesBeside({
    source: top.source,
    file: top.file,
    wrapIo: files.options.wrapIo,
    notice: (message) => files.notice(message),
    adopt: (file) => files.adopt(file),
    // A commit goes on to describe the image.
    replaced: (file) => (top.file = file),
  });
  const resize = (): void => {
    const resizing = engine.restructure(() => top.layer.prepareResize?.(size, beside));
    // Before the header shows the new space: a longer parent or an old tail must never be seen there.
    if (size > oldSize) engine.zero(oldSize, size - oldSize, 'punch');
    engine.restructure(() => resizing?.commit());
  };
  try {
    if (top.layer.recordsResize) engine.keepingContent(resize);
    else resize();
  } finally {
    beside.discard();
  }
}
