import { hasCode, ImgmountError, messageOf } from '../errors.js';
import type { SnapshotInfo } from '../formats/contract/description.js';
import { openLayer, openParents, withTop, type OpenLayer } from '../image/chain.js';
import { noticeIfParent } from '../image/children.js';
import { openOtherImages, refuseRepeats } from '../image/disks.js';
import type { ImageFile } from '../image/image-file.js';
import { Image, vetSectorSize } from '../image/open-image.js';
import type { ImageOptions } from '../image/options.js';
import { whyInUse } from '../image/settings.js';
import { contentsOf } from '../volumes/contents.js';
import { volumeInfos } from '../volumes/report.js';
import { findVolumes, type VolumeTree } from '../volumes/tree.js';
import { contentsInfo } from './contents-info.js';
import type { ImageInfo, LayerInfo, SnapshotReport } from './info-report.js';

/** Describes as much as can be known. Only an image whose own header is unreadable is an error. */
export function describeImage(path: string, options: ImageOptions = {}): ImageInfo {
  vetSectorSize(options);
  refuseRepeats(path, options);
  const warnings: string[] = [];
  return withTop(
    path,
    {
      ...options,
      deferParts: true,
      severalDisks: 'of-machines',
      onNotice: (message) => warnings.push(message),
    },
    'read',
    (files, top) => {
      noticeIfParent(files, top);
      let problem: string | undefined;
      const tolerating = (work: () => void): void => {
        try {
          work();
        } catch (error) {
          if (!(error instanceof ImgmountError) || hasCode(error, 'invalid-argument')) throw error;
          if (hasCode(error, 'permission')) options.keys?.refuseUnusedKeys();
          problem ??= messageOf(error, options.face);
        }
      };
      let layer: OpenLayer | undefined;
      const parents: OpenLayer[] = [];
      tolerating(
        () =>
          (layer = openLayer(files, top, {
            cacheSizes: options.cacheSizes,
            snapshot: options.snapshot,
          })),
      );
      tolerating(() => {
        for (const parent of openParents(files, top)) parents.push(parent);
      });
      const image =
        layer && !problem
          ? new Image(files, [layer, ...parents], { sectorSize: options.sectorSize })
          : undefined;
      const tree =
        image && treeOn(path, image, { ...options, onNotice: (message) => warnings.push(message) });
      const contents = tree && contentsOf(tree);
      const chain = [layer ?? top, ...parents].map((source, depth) =>
        layerInfo(source, parents[depth]),
      );
      const own = chain[0] as LayerInfo;
      return {
        ...own,
        'read-only-reason': own['read-only-reason'] ?? whyInUse(top),
        'virtual-size': image?.size ?? own['virtual-size'],
        chain,
        problem,
        ...(contents && contentsInfo(contents)),
        volumes: tree && volumeInfos(tree, options.face),
        'cache-coverage': layer?.layer.cacheCoverageBytes,
        warnings: [...warnings, ...(contents?.warnings ?? [])],
      };
    },
  );
}

function treeOn(path: string, image: Image, options: ImageOptions): VolumeTree {
  const others = openOtherImages(path, image, {
    ...options,
    readOnly: true,
    overlay: undefined,
    ephemeral: false,
    readWrite: false,
    copyOnRead: false,
  });
  try {
    const tree = findVolumes([image, ...others], { keys: options.keys });
    options.keys?.refuseUnusedKeys();
    return tree;
  } finally {
    for (const other of others) other.close();
  }
}

function layerInfo(source: ImageFile, parent: ImageFile | undefined): LayerInfo {
  const { description, format } = source;
  return {
    filename: source.path,
    format: format.name,
    variant: description.variant,
    'virtual-size': description.size,
    'actual-size': [...source.origins].reduce((sum, origin) => sum + origin.version().usedBytes, 0),
    'cluster-size': description.clusterBytes,
    'dirty-flag': description.dirty ?? false,
    id: description.id,
    'read-only-reason':
      description.readOnlyReason ??
      (source.inner.length > 0 ? source.source.whyNotWritable() : undefined),
    'backing-filename': description.parent?.statedName ?? description.parent?.names[0],
    'full-backing-filename': parent?.path,
    'backing-filename-format': description.parent?.format,
    files: description.parts?.length ? [...description.parts] : undefined,
    disks: (source.ofMachine ?? source.choice)?.among.slice(),
    snapshots: description.snapshots?.length
      ? description.snapshots.map(snapshotReport)
      : undefined,
    'format-specific': description.details && { type: format.name, data: description.details },
  };
}

export function snapshotReport(snapshot: SnapshotInfo): SnapshotReport {
  return {
    id: snapshot.id,
    name: snapshot.name,
    'disk-size': snapshot.size,
    'vm-state-size': snapshot.vmStateBytes,
    'date-sec': snapshot.dateSeconds,
    'date-nsec': snapshot.dateNanoseconds,
    'vm-clock-sec': Math.floor(snapshot.vmClockNanoseconds / 1e9),
    'vm-clock-nsec': snapshot.vmClockNanoseconds % 1e9,
  };
}
