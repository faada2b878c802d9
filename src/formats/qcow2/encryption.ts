import { advice, say } from '../../advice.js';
import { EncryptedFile } from '../../crypto/encrypted-file.js';
import { GIVE_KEY, type Keychain } from '../../crypto/keychain.js';
import type { HeaderSource } from '../../crypto/luks/header.js';
import { readLuks1, readLuks1Layout } from '../../crypto/luks/luks1.js';
import { unlockLuks } from '../../crypto/luks/unlock.js';
import type { SectorCipher } from '../../crypto/sector-cipher.js';
import { adviceOf, errorWith, fileError, hasCode, truncated } from '../../errors.js';
import type { HostFile } from '../../host/host-file.js';
import { alignUp, SECTOR } from '../../units.js';
import type { Header, LuksArea } from './header.js';
import type { Subject } from './subject.js';

function sourceOf(file: HostFile, { offset, length }: LuksArea): HeaderSource {
  return { size: length, read: (at, count) => file.readBytes(offset + at, count) };
}

/** The cipher of an encrypted image. Throws `permission` if no key fits. */
export function unlock(
  file: HostFile,
  { luksArea }: Header,
  keys: Keychain | undefined,
): SectorCipher | undefined {
  if (!luksArea) return undefined;
  if (luksArea.offset + luksArea.length > file.size) throw truncated(file, 'its LUKS header');
  const source = sourceOf(file, luksArea);
  try {
    return unlockLuks(file.path, source, readLuks1(source), keys);
  } catch (error) {
    if (!hasCode(error, 'corrupt', 'unsupported', 'permission')) throw error;
    const { cause, remedies } = adviceOf(error);
    const convert = error.code === 'unsupported' && 'Make a copy with "qemu-img convert".';
    throw errorWith(error.code, advice(say`${file.path}: ${cause}`, ...remedies, convert));
  }
}

/**
 * The file through which the guest's clusters are read and written. The IV comes from the host
 * offset. Work on metadata alone needs no `cipher`, and gets a file that refuses all data.
 */
export function guestFileOf({ file, header, dataFile }: Subject, cipher?: SectorCipher): HostFile {
  if (!header.luksArea) return dataFile;
  const refuse = (): never => {
    throw fileError('permission', file, 'it is encrypted.', GIVE_KEY);
  };
  return new EncryptedFile(
    dataFile,
    cipher ?? { sectorBytes: SECTOR, encrypt: refuse, decrypt: refuse },
  );
}

/**
 * Why an area inside the file cannot be just where the LUKS header is. A repair that believed it
 * would free the only copy of the key, or drop the data that the area covers.
 */
export function doubtOnLuksArea(
  file: HostFile,
  area: LuksArea,
  clusterBytes: number,
): string | undefined {
  try {
    const { usedBytes, dataOffset } = readLuks1Layout(sourceOf(file, area));
    if (area.length < usedBytes) return 'ends before its key slots do';
    const isTooLong = dataOffset > 0 && area.length > alignUp(dataOffset, clusterBytes);
    return isTooLong ? 'is longer than it says itself' : undefined;
  } catch (error) {
    if (!hasCode(error, 'corrupt', 'unsupported')) throw error;
    return 'is not there';
  }
}
