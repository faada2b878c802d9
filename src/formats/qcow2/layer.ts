import type { SectorCipher } from '../../crypto/sector-cipher.js';
import type { Allocation, Clearing, Run } from '../../disk/driver.js';
import type { ZeroMode } from '../../host/file-io.js';
import type { HostFile } from '../../host/host-file.js';
import type { OpenContext } from '../contract/format.js';
import type { Layer, NewParent, Resizing, SnapshotTable } from '../contract/layer.js';
import { markBitmapsInUse } from './bitmaps.js';
import { unlock } from './encryption.js';
import { planHeaderRewrite, withParent } from './header-rewrite.js';
import { AUTOCLEAR, INCOMPATIBLE, setIncompatible, SUBCLUSTERS } from './header.js';
import { needsPreparing, prepareForWriting } from './preparation.js';
import { dropFrom, growFiles, growL1, switchSize } from './resize.js';
import {
  createSnapshot,
  deleteSnapshot,
  recordSnapshotSizes,
  revertToSnapshot,
} from './snapshots.js';
import { Volume, withVolume } from './volume.js';

export class Qcow2Layer implements Layer {
  size: number;
  readonly clusterBytes: number;
  readonly granuleBytes: number;
  readonly cacheCoverageBytes: number;
  /** A resize brings the bitmaps up to date itself. */
  readonly recordsResize = true;
  readonly snapshots: SnapshotTable = {
    create: (name) => this.restructure((volume) => createSnapshot(volume, name)),
    delete: (nameOrId) => this.restructure((volume) => deleteSnapshot(volume, nameOrId)),
    revert: (nameOrId) => {
      this.restructure(recordSnapshotSizes);
      this.restructure((volume) => revertToSnapshot(volume, nameOrId));
      this.size = this.volume.size;
    },
  };
  private current: Volume | undefined;
  private readonly cipher: SectorCipher | undefined;

  constructor(
    private readonly file: HostFile,
    private readonly context: OpenContext,
  ) {
    const { size, header, caches } = this.volume;
    // Nobody is asked for the key of an image that would not open with it.
    this.cipher = unlock(file, header, context.keys);
    if (this.cipher) this.current = undefined;
    this.size = size;
    this.clusterBytes = header.clusterBytes;
    this.granuleBytes = header.clusterBytes / (header.extendedL2 ? SUBCLUSTERS : 1);
    this.cacheCoverageBytes = caches.coveredBytes;
  }

  map(guestOffset: number, length: number): Run {
    return this.volume.tables.map(guestOffset, length);
  }

  allocate(guestOffset: number, length: number): Allocation {
    return this.volume.writer().allocate(guestOffset, length, this.size);
  }

  clear(guestOffset: number, length: number, mode: ZeroMode): Clearing {
    return this.volume.writer().clear(guestOffset, length, mode, this.size);
  }

  startWriting(): void {
    if (needsPreparing(this.volume.header)) {
      this.restructure(({ subject }) => prepareForWriting(subject));
    }
    const { header } = this.volume;
    const hasBitmaps = (header.fields.autoclearFeatures & AUTOCLEAR.bitmaps) !== 0n;
    // Their tables are not read at open, and even a write in place must not land on them.
    if (hasBitmaps || header.fields.nbSnapshots > 0) this.volume.writer();
  }

  startChanging(): void {
    const { header } = this.volume;
    if (header.fields.autoclearFeatures & AUTOCLEAR.bitmaps)
      markBitmapsInUse(this.file, header, this.context);
  }

  sync(): void {
    if (this.current) this.current.sync();
    else this.file.sync();
  }

  finishWriting(): void {
    this.current?.finish();
  }

  markCorrupt(): void {
    setIncompatible(this.file, INCOMPATIBLE.corrupt, true);
  }

  prepareResize(size: number): Resizing {
    const oldSize = this.size;
    this.volume.writer();
    this.restructure(recordSnapshotSizes);
    this.restructure((volume) => growL1(volume, size));
    if (size > oldSize) growFiles(this.volume, size);
    this.size = size;
    return {
      commit: () => {
        const { dataFile, header } = this.volume;
        // The header first: what a smaller disk drops must not be seen as zeros.
        this.restructure((volume) => switchSize(volume, size));
        if (size >= oldSize) return;
        this.restructure((volume) => dropFrom(volume, size));
        if (header.hasDataFile && dataFile.regular && dataFile.size > size) dataFile.truncate(size);
        dataFile.sync();
      },
    };
  }

  empty(): void {
    this.restructure((volume) => {
      dropFrom(volume, 0);
      if (volume.header.hasDataFile) volume.dataFile.release(0, volume.dataFile.size);
      volume.dataFile.sync();
    });
  }

  relink(parent: NewParent): void {
    this.restructure(({ file, header }) =>
      planHeaderRewrite(file, header, withParent(header, parent)).run(),
    );
  }

  private get volume(): Volume {
    return (this.current ??= new Volume(this.file, this.context, this.cipher));
  }

  /** Runs a change that goes past the caches, and starts afresh from the file, even if it fails. */
  private restructure(change: (volume: Volume) => void): void {
    const { volume } = this;
    this.current = undefined;
    withVolume(volume, change);
  }
}
