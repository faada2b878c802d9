import { given, say } from '../advice.js';
import { compress } from '../disk/codecs.js';
import type { Disk } from '../disk/disk.js';
import { splitAtZeros, stretchesOf } from '../disk/stretches.js';
import { fileError } from '../errors.js';
import type { CompressedWriter } from '../formats/contract/creatable.js';
import type { Format } from '../formats/contract/format.js';
import { RAW } from '../formats/list.js';
import { openChain, openImage } from '../image/open-image.js';
import { NewImage } from '../sources/local/new-image.js';
import { alignDown, alignUp, KiB, MiB, SECTOR } from '../units.js';
import { readContents } from '../volumes/contents.js';
import { isAllZeros } from '../zeros.js';
import { outputFormat, requestFor, type NewImageOptions } from './create.js';
import { damageIn, refuseIfDamaged, reportDamage, salvageOf } from './damage.js';
import { copyToDevice, copyToStandardOutput, isRawOutput, vetRawOutput } from './raw-output.js';

export interface ConvertOptions extends NewImageOptions {
  readonly to?: string;
  readonly compress?: boolean;
}

const COPY_BYTES = MiB;
const LEAST_HOLE = 4 * KiB;
/** Enough to keep Node's thread pool busy. */
const CLUSTERS_UNDER_WAY = 16;

/** Copies the disk that `input` shows into a new image, a device, or standard output. */
export async function convertImage(
  input: string,
  output: string,
  options: ConvertOptions = {},
): Promise<void> {
  const isRaw = isRawOutput(output);
  if (isRaw) vetRawOutput(output, options);
  const format = outputFormat(output, options.to, 'to');
  const image = openImage(input, { ...options, readOnly: true });
  try {
    options.keys?.refuseUnusedKeys();
    const isSecret = image.layers.some(({ description }) => description.encrypted);
    if (isSecret) options.onNotice?.(`${input}: it is encrypted, and the copy will not be.`);
    // Tables that another process is changing would look damaged.
    const damage = options.forceShare ? [] : damageIn(image.files, image.layers, options);
    if (!options.salvage) refuseIfDamaged(damage);
    const salvage = options.salvage ? salvageOf(image, image.layers, damage) : undefined;
    const source = salvage ?? image;
    const { sectorBytes } = readContents(image);
    const inputs = image.origins;
    const keptSectorBytes =
      output === '-'
        ? copyToStandardOutput(source, inputs, options)
        : isRaw
          ? copyToDevice(source, inputs, output, options)
          : await copyToNewImage(source, sectorBytes, output, format, {
              ...options,
              mode: isSecret ? 0o600 : undefined,
            });
    if (sectorBytes !== (keptSectorBytes ?? SECTOR)) {
      options.onNotice?.(
        `${input}: its disk has ${sectorBytes}-byte sectors, but the copy ${keptSectorBytes ? `has ${keptSectorBytes}` : 'does not say so'}. ` +
          `The guest boots and finds its partitions only on a disk with ${sectorBytes}-byte sectors.`,
      );
    }
    if (salvage) reportDamage(input, damage, salvage.lost, 'so the copy has zeros', options);
  } finally {
    image.close();
  }
}

/** Returns the sector size that the new image states, if it does. */
async function copyToNewImage(
  source: Disk,
  sectorBytes: number,
  output: string,
  format: Format,
  options: ConvertOptions & { mode?: number },
): Promise<number | undefined> {
  const size = format === RAW ? source.size : alignUp(source.size, sectorBytes);
  const draft = new NewImage(output, options);
  try {
    const request = { ...requestFor(draft, format, size, options), sectorBytes };
    const writer = format.createCompressed?.(request, options.compress ?? false);
    if (writer) await copyCompressed(source, writer, options);
    else if (options.compress) {
      throw fileError(
        'invalid-argument',
        output,
        say`${format.name} has no compression. Leave ${given('compress')} out, or use qcow2.`,
      );
    } else format.create?.(request);
    const description = format.describe(draft.file);
    if (description.size !== size)
      throw fileError(
        'unsupported',
        draft,
        `a ${format.name} image cannot have exactly ${size} bytes. Use raw.`,
      );
    draft.closeFiles();
    if (!writer) copyPlain(source, draft, format, options);
    draft.publish();
    if (size > source.size)
      options.onNotice?.(
        `${output}: the disk was not a whole number of sectors, so ${size - source.size} zero bytes were added.`,
      );
    return description.sectorBytes;
  } finally {
    draft.discard();
  }
}

/** The aligned chunks that may hold data, each once. Progress counts their bytes. */
function* chunksWithData(
  source: Disk,
  unitBytes: number,
  chunkBytes: number,
  { progress }: ConvertOptions,
): Generator<[number, number]> {
  let total = 0;
  if (progress) for (const { length, zeros } of stretchesOf(source)) total += zeros ? 0 : length;
  let done = 0;
  let next = 0;
  for (const { offset, length, zeros } of stretchesOf(source)) {
    if (zeros) continue;
    const end = Math.min(alignUp(offset + length, unitBytes), source.size);
    for (let at = Math.max(next, alignDown(offset, unitBytes)); at < end; at = next) {
      progress?.(done + Math.max(at - offset, 0), total);
      next = Math.min(alignDown(at, chunkBytes) + chunkBytes, end);
      yield [at, next - at];
    }
    done += length;
  }
}

function copyPlain(source: Disk, draft: NewImage, format: Format, options: ConvertOptions): void {
  const target = openChain(
    draft.draftPath,
    {
      format: format.name,
      cache: 'writeback',
      allowParentWrite: true,
      ignoreMachineState: true,
      onePiece: true,
      wrapIo: options.wrapIo,
    },
    true,
  );
  try {
    const buffer = Buffer.allocUnsafeSlow(COPY_BYTES);
    for (const [chunkOffset, chunkBytes] of chunksWithData(source, 1, COPY_BYTES, options)) {
      source.read(buffer, 0, chunkBytes, chunkOffset);
      for (const { offset, length, zeros } of splitAtZeros(
        buffer,
        chunkBytes,
        chunkOffset,
        LEAST_HOLE,
      )) {
        if (!zeros) target.write(buffer, offset - chunkOffset, length, offset);
      }
    }
    target.close();
  } finally {
    // After a failure the draft is thrown away, so there is nothing to flush.
    target.files.close();
  }
}

async function copyCompressed(
  source: Disk,
  writer: CompressedWriter,
  options: ConvertOptions,
): Promise<void> {
  const { clusterBytes, codec } = writer;
  const underWay: { offset: number; content: Buffer; compressed: Promise<Buffer> }[] = [];
  const appendOldest = async (): Promise<void> => {
    const oldest = underWay.shift();
    if (oldest) writer.append(oldest.offset, oldest.content, await oldest.compressed);
  };
  for (const [offset, length] of chunksWithData(source, clusterBytes, clusterBytes, options)) {
    const content = Buffer.alloc(clusterBytes);
    source.read(content, 0, length, offset);
    if (isAllZeros(content)) continue;
    underWay.push({ offset, content, compressed: compress(codec, content) });
    if (underWay.length >= CLUSTERS_UNDER_WAY) await appendOldest();
  }
  while (underWay.length > 0) await appendOldest();
  writer.finish();
}
