import type { SectorCipher } from '../../crypto/sector-cipher.js';
import type { HostFile } from '../../host/host-file.js';
import type { OpenContext } from '../contract/format.js';
import { planCaches, type CachePlan } from './cache-sizes.js';
import { guestFileOf } from './encryption.js';
import type { Header } from './header.js';
import { Refcounts } from './refcounts.js';
import { findSnapshot, readSnapshots, type SnapshotList } from './snapshot-table.js';
import { ClusterSpace } from './space.js';
import { subjectOf, type Subject, type SubjectContext } from './subject.js';
import { Survey } from './survey.js';
import { ClusterTables } from './tables.js';
import { TableWriter } from './writer.js';

type VolumeContext = SubjectContext & Pick<OpenContext, 'tableCache' | 'cacheSizes' | 'snapshot'>;

/** An image as one header describes it. Changing that header ends its life. */
export class Volume {
  readonly header: Header;
  readonly dataFile: HostFile;
  /** The data file as the guest's bytes: decrypted, if the image is encrypted. */
  readonly guestFile: HostFile;
  readonly subject: Subject;
  readonly size: number;
  readonly snapshotList: SnapshotList;
  readonly caches: CachePlan;
  readonly tables: ClusterTables;
  private vetted: TableWriter | undefined;

  constructor(
    readonly file: HostFile,
    context: VolumeContext,
    cipher?: SectorCipher,
  ) {
    const { header, dataFile } = (this.subject = subjectOf(file, context));
    this.header = header;
    this.dataFile = dataFile;
    this.guestFile = guestFileOf(this.subject, cipher);
    this.snapshotList = readSnapshots(file, header);
    const snapshot =
      context.snapshot === undefined
        ? undefined
        : findSnapshot(file, this.snapshotList, context.snapshot);
    this.size = snapshot?.info.size ?? header.fields.size;
    this.caches = planCaches(file, header, this.size, context.cacheSizes);
    this.tables = new ClusterTables(
      file,
      this.guestFile,
      header,
      snapshot ?? header.fields,
      context,
      this.caches,
      this.snapshotList.tableBytes,
    );
  }

  /**
   * The first call surveys the image: with wrong refcounts, an allocation would overwrite what is
   * in use, and growing a cut-off file would turn its errors into wrong bytes.
   */
  writer(): TableWriter {
    if (this.vetted) return this.vetted;
    const { file, dataFile, guestFile, header, tables } = this;
    const survey = new Survey(this.subject);
    survey.requireSound();
    tables.trustEntries();
    const refcounts = new Refcounts(file, header, this.caches.refcountBytes);
    const space = new ClusterSpace(refcounts, survey.vacancy);
    return (this.vetted = new TableWriter(file, dataFile, guestFile, header, tables, space));
  }

  sync(): void {
    this.dataFile.sync();
    this.file.sync();
    this.vetted?.space.collect();
  }

  /** Gives reserved space back, so that the stored refcounts are exact. */
  finish(): void {
    this.vetted?.space.finish();
  }
}

/** Runs the last change of a volume's life. */
export function withVolume(volume: Volume, change: (volume: Volume) => void): void {
  try {
    change(volume);
    volume.finish();
    volume.sync();
  } finally {
    volume.tables.forgetAll();
  }
}
