import { hasCode, ImgmountError } from '../errors.js';
import type { Layer } from '../formats/contract/layer.js';
import { glance } from '../sources/source.js';
import { contextWithoutFiles } from './chain-files.js';
import type { Neighbour } from './neighbours.js';
import { stampIn } from './stamp.js';

/** Whether a layer shows nothing but its parent. */
export function isEmptyLayer(layer: Layer): boolean {
  try {
    for (let offset = 0; offset < layer.size;) {
      const { kind, length } = layer.map(offset, layer.size - offset);
      if (kind !== 'absent') return false;
      offset += length;
    }
    return true;
  } catch (error) {
    if (hasCode(error, 'corrupt', 'truncated')) return false;
    throw error;
  }
}

/** One of our overlays with no change in it, as after a commit. It loses nothing if its base changes. */
export function isEmptyOverlay(image: Neighbour): boolean {
  try {
    if (stampIn(image)?.committing !== false || image.description.snapshots?.length) return false;
    return glance(image.entry, (file) =>
      isEmptyLayer(image.format.open(file, contextWithoutFiles(file))),
    );
  } catch (error) {
    if (error instanceof ImgmountError) return false;
    throw error;
  }
}
