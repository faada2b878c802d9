/** The kernel's FUSE protocol, as far as it is used. Names follow `fuse_kernel.h`. */
import { bytes, i32, padding, struct, u16, u32, u64 } from '../../struct.js';
import { MiB } from '../../units.js';

export const VERSION = { major: 7, minor: 39 };
export const ROOT_ID = 1;
export const LARGEST_REQUEST = MiB;
/** The smallest that Linux has. */
export const PAGE_BYTES = 4096;

export const OPCODE = {
  lookup: 1,
  forget: 2,
  getattr: 3,
  setattr: 4,
  symlink: 6,
  mknod: 8,
  mkdir: 9,
  unlink: 10,
  rename: 12,
  link: 13,
  open: 14,
  read: 15,
  write: 16,
  statfs: 17,
  release: 18,
  fsync: 20,
  init: 26,
  opendir: 27,
  readdir: 28,
  releasedir: 29,
  fsyncdir: 30,
  create: 35,
  destroy: 38,
  batchForget: 42,
  fallocate: 43,
  lseek: 46,
} as const;

export const INIT_FLAG = {
  asyncRead: 1 << 0,
  bigWrites: 1 << 5,
  asyncDirectIo: 1 << 15,
  maxPages: 1 << 22,
  extended: 1 << 30,
};
export const INIT_FLAG2 = { directIoAllowMmap: 1 << 4 };
export const OPEN_FLAG = { directIo: 1 << 0, keepCache: 1 << 1, parallelDirectWrites: 1 << 6 };
/** Of a READ or a WRITE. Only one that bypasses the page cache has a lock owner. */
export const IO_FLAG = { lockOwner: 1 << 1 };
export const NOTIFY_INVALIDATE_INODE = 2;
export const SETATTR_FLAG = { mode: 1 << 0, uid: 1 << 1, gid: 1 << 2, size: 1 << 3 };

export const IN_HEADER = struct('le', {
  length: u32,
  opcode: u32,
  uniqueLow: u32,
  uniqueHigh: u32,
  nodeId: u64,
  caller: padding(16),
});
export const OUT_HEADER = struct('le', {
  length: u32,
  error: i32,
  uniqueLow: u32,
  uniqueHigh: u32,
});

/** A reply's header with a code for its error, and the body. A range of zeros means all pages. */
export const INVALIDATE_INODE = struct('le', {
  length: u32,
  code: i32,
  unique: padding(8),
  nodeId: u64,
  range: padding(16),
});

export const INIT_IN = struct('le', {
  major: u32,
  minor: u32,
  maxReadahead: u32,
  flags: u32,
  flags2: u32,
});
export const INIT_OUT = struct('le', {
  major: u32,
  minor: u32,
  maxReadahead: u32,
  flags: u32,
  maxBackground: u16,
  congestionThreshold: u16,
  maxWrite: u32,
  timeGranularity: u32,
  maxPages: u16,
  mapAlignment: u16,
  flags2: u32,
  unused: padding(28),
});

export const ATTR = struct('le', {
  inode: u64,
  size: u64,
  blocks: u64,
  atime: u64,
  mtime: u64,
  ctime: u64,
  nanoseconds: padding(12),
  mode: u32,
  links: u32,
  uid: u32,
  gid: u32,
  rdev: u32,
  blockSize: u32,
  flags: u32,
});
export const ATTR_OUT = struct('le', {
  validSeconds: u64,
  unused: padding(8),
  attr: bytes(ATTR.bytes),
});
export const ENTRY_OUT = struct('le', {
  nodeId: u64,
  generation: u64,
  entryValidSeconds: u64,
  attrValidSeconds: u64,
  nanoseconds: padding(8),
  attr: bytes(ATTR.bytes),
});
export const SETATTR_IN = struct('le', {
  valid: u32,
  handle: padding(12),
  size: u64,
  times: padding(44),
  mode: u32,
  unused: padding(4),
  uid: u32,
  gid: u32,
});

export const OPEN_IN = struct('le', { flags: u32 });
export const OPEN_OUT = struct('le', { handle: u64, openFlags: u32, unused: padding(4) });

/** `fuse_read_in` and `fuse_write_in`, which differ only in names. */
export const IO_IN = struct('le', {
  handle: padding(8),
  offset: u64,
  size: u32,
  ioFlags: u32,
  lockOwner: padding(8),
  openFlags: u32,
  unused: padding(4),
});
export const WRITE_OUT = struct('le', { size: u32, unused: padding(4) });

export const STATFS_OUT = struct('le', {
  blocks: u64,
  freeBlocks: u64,
  availableBlocks: u64,
  files: u64,
  freeFiles: u64,
  blockSize: u32,
  nameLength: u32,
  fragmentSize: u32,
  unused: padding(28),
});
export const DIRENT = struct('le', { inode: u64, nextOffset: u64, nameLength: u32, type: u32 });
export const FALLOCATE_IN = struct('le', {
  handle: padding(8),
  offset: u64,
  length: u64,
  mode: u32,
});
export const LSEEK_IN = struct('le', { handle: padding(8), offset: u64, whence: u32 });
export const LSEEK_OUT = struct('le', { offset: u64 });
