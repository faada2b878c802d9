import { fileError, hasCode } from '../../errors.js';
import type { HostFile } from '../../host/host-file.js';
import type { CheckContext } from '../contract/checkable.js';
import { readQemuName, storedText, type QemuName } from '../shared/qemu-names.js';
import { EXTENSION, extensionOf, readHeader, type Header } from './header.js';

/** An image's files and header: all that a walk over its tables needs. */
export interface Subject {
  readonly file: HostFile;
  readonly header: Header;
  /** The image's own file, if it has no data file. */
  readonly dataFile: HostFile;
  /** The snapshot whose guest ranges findings give, instead of the active disk's. */
  readonly shownSnapshot?: string;
  readonly progress?: CheckContext['progress'];
}

export type SubjectContext = Pick<CheckContext, 'openPart'> &
  Partial<Pick<CheckContext, 'progress'>>;

/** As the header spells it. Undefined if the image has no data file, or does not name it. */
export function dataFileNameOf(header: Header): string | undefined {
  return header.hasDataFile ? storedText(extensionOf(header, EXTENSION.dataFile)) : undefined;
}

/** A data file is never probed, and is no image. */
export function readDataFileName(stated: string): QemuName {
  const name = readQemuName(stated);
  if (name.kind === 'other' || (name.format ?? 'raw') === 'raw') return name;
  return { kind: 'other', what: `a ${name.format} image` };
}

/** Reads the header, and opens the data file if there is one. */
export function subjectOf(file: HostFile, context: SubjectContext): Subject {
  const header = readHeader(file);
  const dataFile = header.hasDataFile ? openDataFile(file, header, context) : file;
  return { file, header, dataFile, progress: context.progress?.bind(context) };
}

function openDataFile(file: HostFile, header: Header, context: SubjectContext): HostFile {
  const refusal = (cause: string): Error =>
    fileError(
      'unsupported',
      file,
      `${cause}. Record the name of a file that has the data with "qemu-img amend -o data_file=FILE".`,
    );
  const stated = dataFileNameOf(header);
  if (stated === undefined) throw refusal('its data is in another file, which it does not name');
  const name = readDataFileName(stated);
  // Older versions of QEMU read a protocol in this name. Newer ones take it letter for letter.
  if (/^[^/\\]*:[^/\\]*$/.test(stated)) {
    try {
      return context.openPart(stated);
    } catch (error) {
      if (!hasCode(error, 'not-found')) throw error;
    }
  }
  if (name.kind === 'file') return context.openPart(name.path);
  throw refusal(`its data file is ${name.what}, and imgmount follows only a plain, whole file`);
}
