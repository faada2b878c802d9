// Volumes as their owners' tools make them.
import * as fs from 'node:fs';
import { dirname, join } from 'node:path';
import { MiB } from '../../../src/units.js';
import { run } from '../../support/run.js';
import { blankDisk } from '../tables.js';

const LUKS = 'cryptsetup luksFormat -q --pbkdf pbkdf2 --pbkdf-force-iterations 1000 -d /etc/passwd';

/** The type, the command, and the size in MiB. `$0` is the volume, and `$1` a folder of files. */
export const SAMPLES = [
  ['ext2', 'mkfs.ext2 -qL one $0', 4],
  ['ext3', 'mkfs.ext3 -qL sixteen-letters! $0', 4],
  ['ext4', 'mkfs.ext4 -qL één $0', 4],
  ['ext4', 'mkfs.ext2 -q -O huge_file -U clear $0', 4],
  ['jbd', 'mke2fs -q -O journal_dev -L journal $0', 8],
  ['xfs', 'mkfs.xfs -qL one $0', 320],
  ['btrfs', 'mkfs.btrfs -qL one $0', 128],
  ['btrfs', 'mkfs.btrfs -q --csum xxhash $0', 128],
  ['f2fs', 'mkfs.f2fs -q -l één -O extra_attr,sb_checksum $0', 64],
  ['ntfs', 'mkfs.ntfs -qFQL "één twee" $0', 4],
  ['ntfs', 'mkfs.ntfs -qFQ -s 4096 -c 131072 -L large $0', 16],
  ['vfat', 'mkfs.fat -F 32 -n ONE $0', 40],
  ['vfat', 'mkfs.fat -F 16 $0', 16],
  ['vfat', 'mkfs.fat -F 12 -S 2048 -n "A B" $0', 4],
  ['exfat', 'mkfs.exfat -L één $0', 8],
  ['exfat', 'mkfs.exfat $0', 8],
  ['swap', 'mkswap -L one $0', 4],
  ['swap', 'mkswap -p 65536 $0', 4],
  ['crypto_LUKS', `${LUKS} --type luks2 --luks2-keyslots-size 1m --label one $0`, 4],
  ['crypto_LUKS', `${LUKS} --type luks1 $0`, 4],
  ['bcache', 'make-bcache -B $0', 4],
  ['squashfs', 'mksquashfs $1 $0 -quiet -noappend', 0],
  ['erofs', 'mkfs.erofs $0 $1', 0],
  ['iso9660', 'genisoimage -quiet -V PLAIN -o $0 $1', 0],
  ['iso9660', 'genisoimage -quiet -J -V "Longer than Joliet allows" -o $0 $1', 0],
  ['udf', 'genisoimage -quiet -udf -V both -o $0 $1', 0],
  ['udf', 'mkudffs -b 512 -l Новый $0', 4],
  ['udf', 'mkudffs -b 4096 -l één $0', 8],
  ['ufs', 'makefs -t ffs -s 4m -o version=1 -B be $0 $1', 0],
  ['ufs', 'makefs -t ffs -s 4m -o version=2 $0 $1', 0],
];

export function made(command, sizeMiB) {
  const path = blankDisk(sizeMiB * MiB);
  const files = join(dirname(path), 'files');
  fs.mkdirSync(files);
  fs.writeFileSync(join(files, 'file'), 'content');
  run('sh', ['-ec', command, path, files], { env: { ...process.env, LC_ALL: 'C.UTF-8' } });
  return path;
}
