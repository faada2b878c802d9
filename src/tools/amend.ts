import { isAbsolute } from 'node:path';
import { fileError } from '../errors.js';
import { FormatOptions } from '../formats/contract/format-options.js';
import type { NewParent } from '../formats/contract/layer.js';
import type { ChainFiles } from '../image/chain-files.js';
import { described, driversOf, openLayer, openParents, withTop } from '../image/chain.js';
import { refuseIfParent } from '../image/children.js';
import type { ImageFile } from '../image/image-file.js';
import type { Image } from '../image/open-image.js';
import { newParentLink } from '../image/parent-link.js';
import { encodeStamp, stampIn, stampOf } from '../image/stamp.js';
import { parseSize } from '../units.js';
import { openAsParent, parentPathFor } from './create.js';
import { applyResize, engineOn, vetNewSize, type ResizeOptions } from './resize.js';
import { checkContext } from './tool-options.js';

/** `changes` is what `-o` gave. A refusal comes before the first write. */
export function amendImage(
  path: string,
  changes: Readonly<Record<string, string>>,
  options: ResizeOptions = {},
): void {
  const given = new FormatOptions(changes);
  const [sizeText, backingFile, backingFormat] = ['size', 'backing_file', 'backing_fmt'].map(
    (key) => given.text(key),
  );
  withTop(path, options, 'write', (files, top) => {
    if (!top.format.planAmend) {
      throw fileError(
        'unsupported',
        top,
        `only qcow2 can be amended, and this is ${top.format.name}. Use resize or convert.`,
      );
    }
    const wantedSize = sizeText === undefined ? undefined : parseSize(sizeText, '-o size');
    const size = wantedSize === top.description.size ? undefined : wantedSize;
    const name =
      backingFile ??
      (backingFormat === undefined ? undefined : (top.description.parent?.names[0] ?? ''));
    if (name === '' && backingFormat)
      throw fileError(
        'invalid-argument',
        top,
        'backing_fmt needs a parent. Give backing_file too.',
      );
    if (name !== undefined && !options.allowParentWrite) refuseIfParent(top);
    // An overlay's base is the same disk after a relink, so its format is not probed anew.
    const format = backingFormat ?? (stampIn(top) && top.description.parent?.format);
    const base = name ? openNewBase(top, name, format, options) : undefined;
    try {
      const parent =
        base && name
          ? linkTo(top, base, name, backingFile !== undefined)
          : name === ''
            ? null
            : undefined;
      const context = checkContext(files, top, options);
      const plan = top.format.planAmend(top.file, context, {
        options: given,
        size,
        parent,
      });
      const needsOldParents = size !== undefined && parent === undefined;
      const parents = driversOf(
        needsOldParents ? [...openParents(files, top)] : (base?.layers ?? []),
      );
      if (size !== undefined)
        vetNewSize(files, top, engineOn(openLayer(files, top), parents), size, options);
      warnOfParentChange(files, top, parent);

      plan.beforeResize(top.file, context);
      files.syncAll();
      if (size !== undefined) {
        const layer = openLayer(files, described(top));
        const engine = engineOn(layer, parents);
        applyResize(files, engine, layer, size);
        engine.close();
      }
      plan.afterResize(top.file, context);
      files.syncAll();
    } finally {
      base?.close();
    }
  });
}

function openNewBase(
  top: ImageFile,
  name: string,
  format: string | undefined,
  options: ResizeOptions,
): Image {
  const stamp = stampIn(top);
  const selection = {
    format,
    disk: stamp?.disk || undefined,
    snapshot: stamp?.snapshot || undefined,
  };
  return openAsParent(top.path, parentPathFor(top.realPath, name, 'image'), selection, options);
}

function linkTo(top: ImageFile, base: Image, name: string, renewStamp: boolean): NewParent {
  const stamp = stampIn(top);
  const link = newParentLink(top.realPath, base.layers);
  return {
    ...link,
    name: isAbsolute(name) && !stamp ? name : link.name,
    stamp: stamp && encodeStamp(renewStamp ? stampOf(base.layers[0], stamp.snapshot) : stamp),
  };
}

function warnOfParentChange(
  files: ChainFiles,
  top: ImageFile,
  parent: NewParent | null | undefined,
): void {
  if (parent && !top.description.parent) {
    files.notice(
      `${top.path}: it had no parent, so its holes, which read as zeros, will now show ${parent.name}.`,
    );
  } else if (parent === null && top.description.parent) {
    files.notice(`${top.path}: what it showed of its parent will now read as zeros.`);
  }
}
