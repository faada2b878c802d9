import type { HostFile } from '../../host/host-file.js';
import { damaged } from '../../sources/archive.js';
import { MiB } from '../../units.js';
import { attribute, children, parseXml } from '../xml.js';

/** A file in an OVF's `References`. */
export interface OvfFile {
  readonly href: string;
  /** Of all its chunks together. */
  readonly size?: number;
  readonly chunkSize?: number;
  readonly compression?: string;
}

export interface OvfDisk {
  readonly file: OvfFile;
  readonly diskId?: string;
  /** It holds only the differences from another disk. */
  readonly hasParent: boolean;
}

export interface Ovf {
  readonly files: readonly OvfFile[];
  /** Those that have a file, in order. Undefined if the OVF says nothing of disks. */
  readonly disks: readonly OvfDisk[] | undefined;
}

/** A vApp takes some 13 KiB for each of its VMs. */
const LARGEST_OVF = 2 * MiB;

export function readOvf(file: HostFile): Ovf {
  const [envelope] = children(parseXml(file, LARGEST_OVF), 'Envelope');
  const references = children(envelope, 'References');
  if (references.length === 0) throw damaged(file, 'it has no <References>, as every OVF has');
  const filesById = new Map<string | undefined, OvfFile>();
  const files = references
    .flatMap((section) => children(section, 'File'))
    .map((element) => {
      const href = attribute(element, 'href');
      if (href === undefined) throw damaged(file, 'one of its <File> elements has no href');
      const compression = attribute(element, 'compression');
      const reference = {
        href,
        size: count(element, 'size'),
        chunkSize: count(element, 'chunkSize'),
        compression: compression === 'identity' ? undefined : compression,
      };
      filesById.set(attribute(element, 'id'), reference);
      return reference;
    });
  // Before version 1.0, every section is a <Section> with a type.
  const elements = ['DiskSection', 'Section']
    .flatMap((name) => children(envelope, name))
    .flatMap((section) => children(section, 'Disk'));
  const disks = elements.flatMap((element) => {
    const fileRef = attribute(element, 'fileRef');
    if (fileRef === undefined) return []; // The importer is to make an empty one.
    const reference = filesById.get(fileRef);
    if (!reference) throw damaged(file, `a disk refers to ${fileRef}, which it does not list`);
    const hasParent = attribute(element, 'parentRef') !== undefined;
    return [{ file: reference, diskId: attribute(element, 'diskId'), hasParent }];
  });
  return { files, disks: elements.length > 0 ? disks : undefined };
}

/** Exporters that do not know a size write 0 or -1. */
function count(node: unknown, name: string): number | undefined {
  const value = Number(attribute(node, name));
  return Number.isSafeInteger(value) && value > 0 ? value : undefined;
}
