import type { Codec } from '../../disk/driver.js';
import { HostFile } from '../../host/host-file.js';
import { FormatOptions } from './format-options.js';
import type { NewParent } from './layer.js';

export interface CreateRequest {
  /** The image's own file, new and empty. */
  readonly file: HostFile;
  /** The name, without a folder, that the file will have. */
  readonly name: string;
  /** Exactly this size, or an error that says why not. */
  readonly size: number;
  /** The sector size of the disk that is being copied, where it states one. */
  readonly sectorBytes?: number;
  /** What `-o` gave. The format reads all of it, then calls `done`, before it writes. */
  readonly options: FormatOptions;
  readonly parent?: NewParent;
  /** A further new file beside the image. The caller syncs and closes every file. */
  createPart(name: string): HostFile;
  /** As `OpenContext.notice`. */
  notice(message: string): void;
}

/** Writes a new image from first cluster to last. Clusters that are left out read as zeros. */
export interface CompressedWriter {
  readonly clusterBytes: number;
  readonly codec: Codec;
  /** `content` is a whole cluster, padded with zeros at the disk's end. */
  append(guestOffset: number, content: Buffer, compressed: Buffer): void;
  finish(): void;
}

/** A format that `create` and `convert` can make. */
export interface Creatable {
  create(request: CreateRequest): void;
  /** For `convert`. Undefined, with nothing written, if the image is not to be compressed. */
  createCompressed?(request: CreateRequest, compress: boolean): CompressedWriter | undefined;
}
