import { constants } from 'node:fs';
import { FALLOCATE, WHENCE } from '../../host/file-io.js';
import { alignUp } from '../../units.js';
import { BLOCK_BYTES, blocksOf, ERRNO, type RawFile, type Share } from '../raw-files.js';
import { Caching } from './caching.js';
import type { Answer } from './channel.js';
import * as wire from './protocol.js';

const { OPCODE, ROOT_ID } = wire;

const EMPTY = Buffer.alloc(0);
/** Names and sizes never change, and the kernel drops what a write outdates. */
const VALID_SECONDS = 86_400;

/** Every request but READ and WRITE. None of these is frequent, so they allocate freely. */
export class Operations {
  /** The node of the first file. A mount on a file has no folder above it. */
  private readonly firstFileId: number;
  private readonly mountedAt = Date.now();
  private readonly caching: Caching;

  constructor(
    private readonly share: Share,
    onFile: boolean,
  ) {
    this.caching = new Caching(share.uncached);
    this.firstFileId = onFile ? ROOT_ID : ROOT_ID + 1;
  }

  fileOf(nodeId: number): RawFile | undefined {
    return this.share.files[nodeId - this.firstFileId];
  }

  nodeOf(file: RawFile): number {
    return this.firstFileId + this.share.files.indexOf(file);
  }

  answer(opcode: number, nodeId: number, body: Buffer): Answer {
    const file = this.fileOf(nodeId);
    switch (opcode) {
      case OPCODE.init:
        return this.init(body);
      case OPCODE.lookup:
        return this.lookup(body.toString('utf8', 0, body.indexOf(0)));
      case OPCODE.getattr:
        return this.attributesReply(nodeId);
      case OPCODE.setattr:
        return this.setAttributes(nodeId, body);
      case OPCODE.open: {
        const { flags } = wire.OPEN_IN.decode(body);
        if (file?.refusesOpen(flags)) return ERRNO.EROFS;
        return wire.OPEN_OUT.encode({ openFlags: this.caching.open(flags) });
      }
      case OPCODE.opendir:
        return wire.OPEN_OUT.encode({});
      case OPCODE.readdir:
        return this.readFolder(body);
      case OPCODE.statfs:
        return this.statfs();
      case OPCODE.fsync:
      case OPCODE.fsyncdir:
        this.share.disk.flush();
        return EMPTY;
      case OPCODE.fallocate:
        return file ? fallocate(file, body) : ERRNO.EISDIR;
      case OPCODE.lseek:
        return file ? seek(file, body) : ERRNO.EISDIR;
      case OPCODE.release:
        this.caching.release();
        return EMPTY;
      case OPCODE.releasedir:
      case OPCODE.destroy:
        return EMPTY;
      case OPCODE.forget:
      case OPCODE.batchForget:
        return undefined;
      case OPCODE.create:
      case OPCODE.mknod:
      case OPCODE.mkdir:
      case OPCODE.symlink:
      case OPCODE.link:
      case OPCODE.unlink:
      case OPCODE.rename:
        return ERRNO.EPERM;
      default:
        // The kernel then stops sending these: FLUSH, INTERRUPT, extended attributes and the like.
        return ERRNO.ENOSYS;
    }
  }

  private init(body: Buffer): Answer {
    const offered = wire.INIT_IN.decode(Buffer.concat([body], wire.INIT_IN.bytes));
    if (offered.major !== wire.VERSION.major) return ERRNO.EPROTO;
    this.caching.canMapDirect = (offered.flags2 & wire.INIT_FLAG2.directIoAllowMmap) !== 0;
    const wanted = Object.values(wire.INIT_FLAG).reduce((all, flag) => all | flag);
    return wire.INIT_OUT.encode({
      major: wire.VERSION.major,
      minor: Math.min(offered.minor, wire.VERSION.minor),
      maxReadahead: offered.maxReadahead,
      flags: offered.flags & wanted,
      flags2: offered.flags2 & wire.INIT_FLAG2.directIoAllowMmap,
      maxBackground: 128,
      congestionThreshold: 96,
      maxWrite: wire.LARGEST_REQUEST,
      maxPages: wire.LARGEST_REQUEST / wire.PAGE_BYTES,
    });
  }

  private lookup(name: string): Answer {
    const index = this.share.files.findIndex((file) => file.name === name);
    if (index < 0) return ERRNO.ENOENT;
    const nodeId = this.firstFileId + index;
    const valid = { entryValidSeconds: VALID_SECONDS, attrValidSeconds: VALID_SECONDS };
    return wire.ENTRY_OUT.encode({ nodeId, ...valid, attr: this.attributes(nodeId) });
  }

  private attributes(nodeId: number): Buffer {
    const file = this.fileOf(nodeId);
    const { mode, uid, gid } = file?.ownership ?? this.share.folder;
    const time = Math.floor((file?.modified ?? this.mountedAt) / 1000);
    return wire.ATTR.encode({
      inode: nodeId,
      size: file?.disk.size ?? 0,
      blocks: file ? blocksOf(this.share, file) : 0,
      atime: time,
      mtime: time,
      ctime: time,
      mode: mode | (file ? constants.S_IFREG : constants.S_IFDIR),
      links: file ? 1 : 2,
      uid,
      gid,
      blockSize: BLOCK_BYTES,
    });
  }

  private attributesReply(nodeId: number): Buffer {
    return wire.ATTR_OUT.encode({ validSeconds: VALID_SECONDS, attr: this.attributes(nodeId) });
  }

  private setAttributes(nodeId: number, body: Buffer): Answer {
    const { valid, size, mode, uid, gid } = wire.SETATTR_IN.decode(body);
    const file = this.fileOf(nodeId);
    const ownership = file?.ownership ?? this.share.folder;
    if (valid & wire.SETATTR_FLAG.size) file?.truncate(size);
    if (valid & wire.SETATTR_FLAG.mode) ownership.mode = mode & 0o777;
    if (valid & wire.SETATTR_FLAG.uid) ownership.uid = uid;
    if (valid & wire.SETATTR_FLAG.gid) ownership.gid = gid;
    return this.attributesReply(nodeId);
  }

  private readFolder(body: Buffer): Answer {
    const { offset, size } = wire.IO_IN.decode(body);
    const entries = [
      ...['.', '..'].map((name) => ({ name, inode: ROOT_ID })),
      ...this.share.files.map(({ name }, index) => ({ name, inode: this.firstFileId + index })),
    ];
    const records: Buffer[] = [];
    let room = size;
    for (const [index, { name, inode }] of entries.entries()) {
      if (index < offset) continue;
      const type = (inode === ROOT_ID ? constants.S_IFDIR : constants.S_IFREG) >> 12;
      const head = wire.DIRENT.encode({
        inode,
        nextOffset: index + 1,
        nameLength: name.length,
        type,
      });
      const record = Buffer.concat(
        [head, Buffer.from(name)],
        alignUp(head.length + name.length, 8),
      );
      if ((room -= record.length) < 0) break;
      records.push(record);
    }
    return Buffer.concat(records);
  }

  private statfs(): Answer {
    const { share } = this;
    const free = Math.floor(share.freeBytes() / BLOCK_BYTES);
    return wire.STATFS_OUT.encode({
      blocks: Math.ceil(share.usedBytes / BLOCK_BYTES) + free,
      freeBlocks: free,
      availableBlocks: free,
      files: share.files.length,
      blockSize: BLOCK_BYTES,
      fragmentSize: BLOCK_BYTES,
      nameLength: 255,
    });
  }
}

function fallocate(file: RawFile, body: Buffer): Answer {
  const { offset, length, mode } = wire.FALLOCATE_IN.decode(body);
  const action = mode & ~FALLOCATE.keepSize;
  // A plain fallocate would promise room that a sparse image does not have.
  if (action !== FALLOCATE.punchHole && action !== FALLOCATE.zeroRange) return ERRNO.EOPNOTSUPP;
  file.zero(offset, length, action === FALLOCATE.punchHole ? 'punch' : 'keep', mode !== action);
  return EMPTY;
}

function seek(file: RawFile, body: Buffer): Answer {
  const { offset, whence } = wire.LSEEK_IN.decode(body);
  const found = file.seek(offset, whence === WHENCE.data ? 'data' : 'hole');
  return found === undefined ? ERRNO.ENXIO : wire.LSEEK_OUT.encode({ offset: found });
}
