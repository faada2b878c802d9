import { ALLOW_PARENT_WRITE } from '../advice.js';
import { fileError } from '../errors.js';
import type { SnapshotInfo } from '../formats/contract/description.js';
import { openLayer, withTop } from '../image/chain.js';
import { refuseIfParent } from '../image/children.js';
import type { ImageFile } from '../image/image-file.js';
import { descendantsOf } from '../image/neighbours.js';
import { stampIn } from '../image/stamp.js';
import { engineOn } from './resize.js';
import type { ToolOptions } from './tool-options.js';

export type SnapshotChange = 'create' | 'revert' | 'delete';

function snapshotsOf(source: ImageFile): readonly SnapshotInfo[] {
  if (source.description.snapshots) return source.description.snapshots;
  throw fileError(
    'unsupported',
    source,
    `only qcow2 has internal snapshots, and this is ${source.format.name}. Make a child with "imgmount create --backing".`,
  );
}

function refuseIfUnderOverlay(source: ImageFile, nameOrId: string): void {
  const spellings = snapshotsOf(source).flatMap(({ id, name }) =>
    [id, name].includes(nameOrId) ? [id, name] : [],
  );
  const overlay = descendantsOf(source).find((child) => {
    const snapshot = stampIn(child)?.snapshot;
    return snapshot && spellings.includes(snapshot);
  });
  if (!overlay) return;
  throw fileError(
    'in-use',
    source,
    `the overlay ${overlay.path} lies on this snapshot, and would be ruined. Delete that first.`,
    ALLOW_PARENT_WRITE,
  );
}

export function listSnapshots(path: string, options: ToolOptions = {}): readonly SnapshotInfo[] {
  return withTop(path, options, 'read', (_files, top) => snapshotsOf(top));
}

export function changeSnapshot(
  path: string,
  change: SnapshotChange,
  name: string,
  options: ToolOptions = {},
): void {
  withTop(path, options, 'write', (files, source) => {
    const snapshots = snapshotsOf(source);
    // Decided before the first write, so that a mistyped name leaves the file as it was.
    if (
      change === 'create' &&
      (name === '' || snapshots.some((snapshot) => snapshot.name === name))
    ) {
      throw fileError(
        'exists',
        source,
        `the snapshot name "${name}" is ${name ? 'taken' : 'empty'}. Choose another.`,
      );
    }
    if (
      change !== 'create' &&
      !snapshots.some((snapshot) => [snapshot.name, snapshot.id].includes(name))
    ) {
      throw fileError(
        'not-found',
        source,
        `it has no snapshot "${name}". See "imgmount snapshot list".`,
      );
    }
    if (change === 'revert' && !options.allowParentWrite) refuseIfParent(source);
    if (change === 'delete' && !options.allowParentWrite) refuseIfUnderOverlay(source, name);
    const top = openLayer(files, source);
    const engine = engineOn(top, []);
    const apply = (): void => engine.restructure(() => top.layer.snapshots?.[change](name));
    if (change === 'revert') apply();
    else engine.keepingContent(apply);
    engine.close();
  });
}
