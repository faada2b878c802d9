import type { Sample } from '../formats/contract/format.js';

const DOWNLOAD_AGAIN = 'Download the image itself';

/** Files that people take for images: a signature, what it is, and the way out. */
const FOREIGN: readonly [RegExp, string, string][] = [
  /* eslint-disable no-control-regex -- these are binary signatures */
  [/^\x1f\x8b\x08/, 'a gzip file', 'Unpack it with gunzip'],
  [/^\xfd7zXZ\0/, 'an xz file', 'Unpack it with unxz'],
  [/^BZh[1-9]1AY&SY/, 'a bzip2 file', 'Unpack it with bunzip2'],
  [/^\x28\xb5\x2f\xfd/, 'a zstd file', 'Unpack it with unzstd'],
  [/^PK\x03\x04/, 'a zip archive', 'Unpack it with unzip'],
  [/^7z\xbc\xaf\x27\x1c/, 'a 7-Zip archive', 'Unpack it with 7z'],
  [/^Rar!\x1a\x07/, 'a RAR archive', 'Unpack it with unrar'],
  [/^[EL]VF(\x09\r\n\xff\0|2\r\n\x81\0)/, 'an EWF (E01) evidence file', 'Open it with ewfmount'],
  /* eslint-enable no-control-regex */
  [/^(\xef\xbb\xbf)?\s*<(!doctype html|html[\s>])/i, 'an HTML page', DOWNLOAD_AGAIN],
  [
    /^(\xef\xbb\xbf)?(#!\/usr\/bin\/vmware|(\.encoding|config\.version) ?= ?")/,
    "a VMware VM's settings",
    'Name the newest .vmdk beside it',
  ],
  [
    /^(\xef\xbb\xbf)?<\?xml /,
    "an XML file, such as a VM's settings",
    'Name the disk file that it lists',
  ],
  [/^version https:\/\/git-lfs\./, 'a Git LFS pointer', 'Fetch the image with "git lfs pull"'],
];

/** What a file really is and what to do about it, if it is no disk at all. */
export function foreignKind({ head }: Sample): { kind: string; wayOut: string } | undefined {
  const start = head.toString('latin1', 0, 256);
  const [, kind, wayOut] = FOREIGN.find(([signature]) => signature.test(start)) ?? [];
  return kind && wayOut ? { kind, wayOut } : undefined;
}
