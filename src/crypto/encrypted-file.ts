import type { FileIo } from '../host/file-io.js';
import { HostFile } from '../host/host-file.js';
import { systemError } from '../host/libc.js';
import { asBuffer, EncryptedStore } from './encrypted-store.js';
import type { SectorCipher } from './sector-cipher.js';

/**
 * A view of a file in which every sector is decrypted by its host offset. It shows no holes and
 * has no descriptor, so nothing can go around the cipher. Its owner resizes and closes the file.
 */
export class EncryptedFile extends HostFile {
  private readonly store: EncryptedStore;

  constructor(
    private readonly stored: HostFile,
    cipher: SectorCipher,
  ) {
    const store = new EncryptedStore(stored, cipher);
    const { writable, regular } = stored;
    // The file changes its size without this view, as a shared one does.
    super(stored.path, viewOf(stored, store), { writable, regular, shared: true });
    this.store = store;
  }

  /** Also past the file's end, where growing it would not give zeros. */
  override zero(hostOffset: number, length: number): void {
    this.store.zero(hostOffset, length);
  }

  override sync(): void {
    this.stored.sync();
    this.barriers = this.stored.barriers;
  }
}

function viewOf(stored: HostFile, store: EncryptedStore): FileIo {
  return {
    read(buffer, start, length, offset) {
      store.read(asBuffer(buffer), start, length, offset);
      return length;
    },
    write(buffer, start, length, offset) {
      store.write(asBuffer(buffer), start, length, offset);
      return length;
    },
    size: () => stored.size,
    truncate() {
      throw systemError('ftruncate', 'ENOTSUP');
    },
    sync: () => stored.sync(),
    zero: () => false,
    seek: () => undefined,
    descriptor: () => -1,
    close: () => undefined,
  };
}
