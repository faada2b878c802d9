import type { HostFile } from '../../host/host-file.js';
import { containerOf, damaged, tidyName, type Listing, type Member } from '../archive.js';
import type { SourceKind } from '../source.js';
import { Directory, type DirectoryEntry } from './directory.js';
import { openMember, overlapping, STORED } from './member.js';

/** A member, which may follow a mark of splitting, or the end of an empty archive. */
const SIGNATURE = /^((504b0708|504b3030)?504b0304|504b0506)/;
const LEAST_LOCAL_HEADER_BYTES = 30;
/** The system that made it is the top byte of a version. Unix has its mode in the top half. */
const UNIX = 3;
const MODE = { typeMask: 0o170000, regular: 0o100000, pipe: 0o010000 } as const;

export const zip: SourceKind = {
  container: {
    probe: (head) => SIGNATURE.test(head.toString('hex', 0, 8)),
    open: (source, file) => containerOf(source, file, listZip(file)),
  },
};

function listZip(file: HostFile): Listing {
  const directory = new Directory(file);
  const members = new Map<string, Member>();
  for (const entry of directory.entries) {
    const { relativeOffsetOfLocalHeader: hostOffset, ...header } = entry.header;
    // Members that share their bytes could unpack to any size.
    if (hostOffset + LEAST_LOCAL_HEADER_BYTES + header.compressedSize > entry.limit)
      throw overlapping(file, entry);
    const name = tidyName(entry.name);
    if (name === '' || name.endsWith('/') || !hasContent(entry)) continue;
    const isRepeated = members.has(name);
    members.set(name, {
      hostOffset,
      length: header.uncompressedSize,
      isPacked: header.compressionMethod !== STORED,
      open(source) {
        if (isRepeated) throw damaged(file, `it holds ${name} more than once`);
        return openMember(directory, entry, source);
      },
    });
  }
  return { members, ended: true };
}

/** A symbolic link stores its target, which is no disk. What zip read from a pipe is marked as one. */
function hasContent({ header }: DirectoryEntry): boolean {
  const type = (header.externalFileAttributes >>> 16) & MODE.typeMask;
  return header.versionMadeBy >> 8 !== UNIX || [0, MODE.regular, MODE.pipe].includes(type);
}
