import type { Sample } from '../formats/contract/format.js';

/** A signature, what the file is, and the way out. */
type Row = readonly [Pick<RegExp, 'test'>, string, string];

interface Foreign {
  readonly kind: string;
  readonly wayOut: string;
}

const SEARCHED_BYTES = 1024;

const DOWNLOAD_AGAIN = 'Download the image itself';
const NAME_THE_DISK = "Name the VM's disk file";
const NAME_THE_LISTED = 'Name the disk file that it lists';
const USE_HDIUTIL = 'Convert it on macOS with "hdiutil convert -format UDTO"';

/** Its magic is too short, so its first 9-bit codes must also be ones that exist by then. */
const LZW = {
  test(start: string): boolean {
    const [headerBytes, codes] = [3, 32];
    if (!/^\x1f\x9d[\x89-\x90].{40}/s.test(start)) return false; // eslint-disable-line no-control-regex
    const data = Buffer.from(start.slice(headerBytes), 'latin1');
    for (let index = 0; index < codes; index++) {
      const code = (data.readUInt16LE((9 * index) >> 3) >> ((9 * index) & 7)) & 0x1ff;
      if (code > 256 + index) return false;
    }
    return true;
  },
};

/**
 * Files that people take for images. An encrypted disk starts with random bytes, so a new signature
 * must fit fewer than one in a hundred million of those.
 */
const BY_START: readonly Row[] = [
  /* eslint-disable no-control-regex -- these are binary signatures */
  [/^7z\xbc\xaf\x27\x1c/, 'a 7-Zip archive', 'Unpack it with 7z'],
  [/^Rar!\x1a\x07/, 'a RAR archive', 'Unpack it with unrar'],

  // Compression and archives
  [/^(\x04\x22\x4d\x18[\x40-\x7f]|\x02\x21\x4c\x18)/, 'an LZ4 file', 'Unpack it with unlz4'],
  [/^\x89LZO\0\r\n\x1a\n/, 'an lzop file', 'Unpack it with "lzop -d"'],
  [/^LZIP[\0\x01]/, 'an lzip file', 'Unpack it with "lzip -d"'],
  [/^LRZI\0/, 'an lrzip file', 'Unpack it with lrunzip'],
  [LZW, 'a compress (.Z) file', 'Unpack it with uncompress'],
  // No magic: the usual properties, a dictionary, a size or none, and the coder's first byte.
  [/^\x5d\0\0(?!\0\0)..(\xff{8}|.{6}\0\0)\0/s, 'an LZMA file', 'Unpack it with unlzma'],
  [/^0707(07[0-7]{70}|0[12][\dA-Fa-f]{104})/, 'a cpio archive', 'Unpack it with "cpio -i"'],
  [/^!<arch>\n/, 'an ar archive or a Debian package', 'Unpack it with "ar x"'],
  [/^MSCF\0\0\0\0/, 'a Microsoft cabinet', 'Unpack it with cabextract'],
  [/^xar!\0.\0\x01/s, 'a xar archive or a macOS package', 'Unpack it with bsdtar'],
  [/^(MSWIM|WLPWM)\0\0\0/, 'a WIM or ESD archive', 'Unpack it with wimapply'],

  // Disks in forms that are not read
  [
    /^\x3a\xff\x26\xed\x01\0/,
    'an Android sparse file',
    'Convert it with simg2img, from android-sdk-libsparse-utils',
  ],
  [/^encrcdsa/, 'an encrypted Apple DMG file', USE_HDIUTIL],
  [/^sprs\0\0\0/, 'an Apple sparseimage file', USE_HDIUTIL],
  [/^shdw\0\0\0/, 'an Apple ASIF file', 'Convert it on macOS with "diskutil image create from"'],
  [/^AFF10\r\n\0/, 'an AFF evidence file', 'Convert it with "affconvert -r"'],
  [/^ADSEGMENTEDFILE\0/, 'an AD1 evidence file', 'Export its files with FTK Imager'],

  // Backups
  [/^partclone-image/, 'a partclone backup', 'Restore it with "partclone.restore -W"'],
  [/^\0ntfsclone-image/, 'an ntfsclone backup', 'Restore it with "ntfsclone -r"'],
  [/^PaRtImAgE-VoLuMe/, 'a Partimage backup', 'Restore it with "partimage restore"'],
  [/^FsA0.{4}\xff\xff/s, 'an FSArchiver backup', 'Restore it with fsarchiver'],
  [/^VMA\0\0\0\0\x01/, 'a Proxmox VMA backup', 'Unpack it with "vma extract"'],
  [
    /^(\x2f\x7f\x41\xed\x91\xfd\x0f\xcd|\x1c\x91\x4e\xa5\x19\xba\xb3\xcd)/,
    'an index of Proxmox Backup Server',
    'Restore it with "proxmox-backup-client restore"',
  ],
  [
    /^(\xce\x24\xb9\xa2\x20\0\0\0|A\x01\0\0.{4}ARCH)/s,
    'an Acronis backup',
    'Restore it with Acronis, or convert it there to a VHD',
  ],
  // No magic: a version, a flag, and the name of its digest with the length of that.
  [/^.\0.\0\x01\0\0\0\x03\0\0\0md5/s, 'a Veeam backup', "Unpack it with Veeam's extract utility"],
  [/^\xfe\xef[\x01\x09][\0-\x0a]/, 'a Norton Ghost backup', 'Restore it with Ghost'],
  [
    /^\0{4}.{4}(\xac\xcb\xba\xf5\x02\0\0\0|\0\0\0\x02\xf5\xba\xcb\xac)/s,
    'a ZFS send stream',
    'Restore it with "zfs receive"',
  ],
  [/^btrfs-stream\0/, 'a Btrfs send stream', 'Restore it with "btrfs receive"'],

  // A VM's other files
  [/^(QEVM\0\0\0|LibvirtQemud(Save|Part))/, "a QEMU VM's saved state", NAME_THE_DISK],
  [
    /^(Xen saved domain, xl format|XenSavedDom(ain|v2-)\n|LinuxGuestRecord|libvirt-xml\n \0 \r)/,
    "a Xen VM's saved state",
    NAME_THE_DISK,
  ],
  [
    /^(\xd0\xbe[\xd0\xd2]\xbe|\xd2\xbe\xd2\xbe|\xd3\xbe\xd3\xbe|\xd1\xba\xd1\xba|\xd2\xba\xd2\xba)/,
    "a VMware VM's saved state",
    NAME_THE_DISK,
  ],
  [/^\x7fVirtualBox SavedState /, "a VirtualBox VM's saved state", NAME_THE_DISK],
  [/^\x14\x20\x28\x01/, "a Hyper-V VM's settings or saved state", 'Name its .vhdx or .avhdx file'],

  // Ciphertext
  [/^(Salted__|U2FsdGVkX1)/, 'a file that OpenSSL encrypted', 'Decrypt it with "openssl enc -d"'],
  [
    /^(age-encryption\.org\/v1\n|-----BEGIN AGE ENCRYPTED FILE-----)/,
    'a file that age encrypted',
    'Decrypt it with "age -d"',
  ],
  ...[
    /^-----BEGIN PGP MESSAGE-----/,
    // No magic: the packet of a session key, for a passphrase, for RSA or ElGamal, and for ECDH.
    /^[\x8c\xc3](\x0d\x04[\x01-\x0d]|[\x2e\x3d\x45\x4d](\x04[\x01-\x0d]|\x05[\x07-\x09][\x01\x02]))\x03[\x01-\x0b]/,
    /^(\x85[\x01-\x04]|\xc1[\xc0-\xc3])[\x0b-\x0e\x4b-\x4e\x8b-\x8e]\x03.{8}[\x01\x10][\x07\x08\x0b\x0c\x0f\x10]/s,
    /^[\x84\xc1].\x03.{8}\x12(\x01\x07\x40|[\x02-\x04][\x03\x23]\x04)/s,
  ].map((signature): Row => [signature, 'an OpenPGP message', 'Decrypt it with "gpg -d"']),

  // Text
  [/^(\xff\xfe|\xfe\xff\0)<\0\?\0x\0m\0l/, "an XML file, such as a VM's settings", NAME_THE_LISTED],
  /* eslint-enable no-control-regex */
  [
    /^(\xef\xbb\xbf)?\s*(<!--((?!-->).)*-->\s*)*<((\w+:)?Envelope\s|domain type=|value><struct>)/s,
    "a VM's settings in XML",
    NAME_THE_LISTED,
  ],
  [/^(\xef\xbb\xbf)?\s*<(!doctype html|html[\s>])/i, 'an HTML page', DOWNLOAD_AGAIN],
  [
    /^(\xef\xbb\xbf)?(#!\/usr\/bin\/vmware|(\.encoding|config\.version) ?= ?")/,
    "a VMware VM's settings",
    'Give it a name that ends in .vmx',
  ],
  [/^(\xef\xbb\xbf)?<\?xml /, "an XML file, such as a VM's settings", NAME_THE_LISTED],
  [/^version https:\/\/git-lfs\./, 'a Git LFS pointer', 'Fetch the image with "git lfs pull"'],
];

/** These start with their data, which may look like anything. */
const BY_END: readonly Row[] = [
  // eslint-disable-next-line no-control-regex -- its version and its own length
  [/^koly\0\0\0\x04\0\0\x02\0.{500}$/s, 'an Apple DMG file', 'Convert it with dmg2img'],
  [/cdsaencr$/, 'an encrypted Apple DMG file', USE_HDIUTIL],
  [
    /(MACRIUM_FILE|__79241006_2651_11D4_\0.{18})$/s,
    'a Macrium Reflect backup',
    'Restore it with Macrium Reflect',
  ],
];

function foundIn(rows: readonly Row[], bytes: Buffer): Foreign | undefined {
  const text = bytes.toString('latin1', 0, SEARCHED_BYTES);
  const [, kind, wayOut] = rows.find(([signature]) => signature.test(text)) ?? [];
  return kind && wayOut ? { kind, wayOut } : undefined;
}

export function foreignKindByEnd({ tail }: Sample): Foreign | undefined {
  return foundIn(BY_END, tail);
}

/** What a file really is and what to do about it, if it is no disk that can be read. */
export function foreignKind(sample: Sample): Foreign | undefined {
  return foreignKindByEnd(sample) ?? foundIn(BY_START, sample.head);
}
