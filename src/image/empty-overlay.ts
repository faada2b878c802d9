import { TableCache } from '../disk/table-cache.js';
import { fileError, hasCode, ImgmountError } from '../errors.js';
import type { OpenContext } from '../formats/contract/format.js';
import type { Layer } from '../formats/contract/layer.js';
import { withPinned } from '../host/pinned-path.js';
import { glance, type Neighbour } from './neighbours.js';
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
export function isEmptyOverlay(image: Omit<Neighbour, 'modified'>): boolean {
  const context: OpenContext = {
    writable: false,
    tableCache: new TableCache(),
    notice: () => undefined,
    hasNeighbour: () => false,
    openPart: () => {
      throw fileError('unsupported', image, 'an overlay has no data file.');
    },
  };
  try {
    if (stampIn(image)?.committing !== false || image.description.snapshots?.length) return false;
    return withPinned(image.realPath, (pinned) =>
      glance(pinned, (file) => isEmptyLayer(image.format.open(file, context))),
    );
  } catch (error) {
    if (error instanceof ImgmountError) return false;
    throw error;
  }
}
