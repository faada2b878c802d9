import { fileError } from '../../errors.js';
import type { HostFile } from '../../host/host-file.js';
import type { Batmap } from './batmap.js';

/** Where Xen keeps the key's hash of a disk without a block map. Its first byte says that it is set. */
const KEY_HASH_ATTRIBUTE = 'user.com.citrix.xenclient.backend.keyhash';

export function isEncrypted(file: HostFile, batmap: Batmap | undefined): boolean {
  return batmap ? batmap.isEncrypted : Boolean(file.attribute(KEY_HASH_ATTRIBUTE)?.at(0));
}

export function refuseIfEncrypted(file: HostFile, batmap: Batmap | undefined): void {
  if (!isEncrypted(file, batmap)) return;
  throw fileError(
    'unsupported',
    file,
    "it uses Xen's encryption, which is not supported. Export the disk from its host, " +
      'which has the key.',
  );
}
