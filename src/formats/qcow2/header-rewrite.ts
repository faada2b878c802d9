import { fileError } from '../../errors.js';
import { nameToBytes } from '../../file-names.js';
import type { HostFile } from '../../host/host-file.js';
import { alignUp, SECTOR } from '../../units.js';
import type { NewParent } from '../contract/layer.js';
import { spellFormat } from '../shared/qemu-names.js';
import {
  EXTENSION,
  EXTENSION_HEADER,
  HEADER,
  LONGEST_BACKING_NAME,
  POINTER_BYTES,
  type Extension,
  type Header,
} from './header.js';

/** All that the first cluster holds. */
export type HeaderContent = Pick<Header, 'fixedPart' | 'extensions' | 'backingName'>;

const PARENT_EXTENSIONS: readonly number[] = [EXTENSION.backingFormat, EXTENSION.stamp];

export function withParent(content: HeaderContent, parent?: NewParent | null): HeaderContent {
  const extensions = content.extensions.filter(({ type }) => !PARENT_EXTENSIONS.includes(type));
  const format = parent && spellFormat(parent);
  if (format) extensions.push({ type: EXTENSION.backingFormat, data: Buffer.from(format) });
  if (parent?.stamp) extensions.push({ type: EXTENSION.stamp, data: parent.stamp });
  const backingName = parent ? nameToBytes(parent.name) : undefined;
  return { fixedPart: content.fixedPart, extensions, backingName };
}

function encodeExtension({ type, data }: Extension): Buffer {
  const start = EXTENSION_HEADER.encode({ type, length: data.length });
  return Buffer.concat([start, data], alignUp(start.length + data.length, POINTER_BYTES));
}

/** In whole sectors. */
function encode({ fixedPart, extensions, backingName }: HeaderContent): Buffer {
  const end = { type: EXTENSION.end, data: Buffer.alloc(0) };
  const start = Buffer.concat([fixedPart, ...[...extensions, end].map(encodeExtension)]);
  const name = backingName ?? Buffer.alloc(0);
  HEADER.patch(start, {
    backingFileOffset: backingName ? start.length : 0,
    backingFileSize: name.length,
  });
  return Buffer.concat([start, name], alignUp(start.length + name.length, SECTOR));
}

/** A header to switch to: its sectors from `tailOffset` on are written first, then sector 0. */
interface Step {
  readonly bytes: Buffer;
  readonly tailOffset: number;
}

function stepsTo(content: HeaderContent, usedBytes: number): Step[] {
  const final = { bytes: encode(content), tailOffset: SECTOR };
  if (usedBytes <= SECTOR || final.bytes.length === SECTOR) return [final];
  // Old and new both reach past the one sector that changes atomically. So first switch to a copy
  // that lies beyond both, behind an extension that every reader skips.
  const tailOffset = Math.max(alignUp(usedBytes, SECTOR), final.bytes.length);
  const skipFrom = content.fixedPart.length + EXTENSION_HEADER.bytes;
  const skip = { type: EXTENSION.skip, data: Buffer.alloc(tailOffset - skipFrom) };
  const bytes = encode({ ...content, extensions: [skip, ...content.extensions] });
  return [{ bytes, tailOffset }, final];
}

/** Throws if there is no room; `run` then replaces the header atomically. */
export function planHeaderRewrite(
  file: HostFile,
  old: Pick<Header, 'usedBytes' | 'clusterBytes'>,
  content: HeaderContent,
): { usedBytes: number; run(): void } {
  // The names of features only improve other programs' error messages.
  const extensions = content.extensions.filter(({ type }) => type !== EXTENSION.featureNames);
  const steps = [content, { ...content, extensions }]
    .map((candidate) => stepsTo(candidate, old.usedBytes))
    .find((candidate) => candidate.every(({ bytes }) => bytes.length <= old.clusterBytes));
  if (
    !steps ||
    content.fixedPart.length + EXTENSION_HEADER.bytes > SECTOR ||
    (content.backingName?.length ?? 0) > LONGEST_BACKING_NAME
  ) {
    throw fileError(
      'invalid-argument',
      file,
      'its header has no room for this. Give a shorter file name, or use larger clusters.',
    );
  }
  return {
    usedBytes: steps.at(-1)?.bytes.length ?? 0,
    run() {
      for (const { bytes, tailOffset } of steps) {
        file.writeBytes(tailOffset, bytes.subarray(tailOffset));
        file.sync();
        file.writeBytes(0, bytes.subarray(0, SECTOR));
        file.sync();
      }
    },
  };
}
