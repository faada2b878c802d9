import { basename, join } from 'node:path';
import { Model } from './model.js';
import { qemuCheck, qemuCompare, qemuImg, qemuIo } from './qemu.js';
import { Random } from './random.js';

/**
 * One kind of image. Each `test/formats/NAME/variants.ts` exports a list of them as `variants`,
 * and every test of the promises runs over all of those.
 */
export interface Variant {
  name: string;
  /** Makes the image and its parents in an empty folder, and says what the guest sees. */
  build(folder: string): { path: string; model: Model };
  /** Requests are often aligned to this, or nearly. */
  unitBytes: number;
  /** The longest request: enough to cross a few clusters, or a table. */
  spanBytes: number;
  /** Offsets that requests gather around, such as table boundaries. Default: the whole disk. */
  hotspots?: number[];
  /** For `openImage`. */
  options?: object;
  /** The passphrase of an encrypted image. `options` has it too, as `keys`. */
  key?: string;
  /** It cannot be written, so it is tested under an overlay. */
  readOnly?: boolean;
  /** An outside tool requires a closed image to be clean and to equal the raw file. */
  judge?(path: string, rawPath: string): void;
  /** An outside tool requires nothing worse than leaks after a crash. It changes no file. */
  judgeCrashed?(path: string): void;
}

export function randomRange(random, variant, size) {
  const { unitBytes, spanBytes, hotspots } = variant;
  const near = hotspots
    ? random.pick(hotspots) + random.below(4 * spanBytes) - 2 * spanBytes
    : random.below(size);
  const unit = random.pick([1, 512, 512, unitBytes, unitBytes]);
  const edge = random.chance(0.06) ? random.pick([0, size - random.below(spanBytes)]) : near;
  const offset = Math.floor(Math.min(Math.max(edge, 0), size - 1) / unit) * unit;
  const longest = random.chance(0.5) ? spanBytes : Math.min(unitBytes, spanBytes);
  const length = Math.ceil((1 + random.below(longest)) / unit) * unit;
  return { offset, length: Math.min(length, size - offset) };
}

/** Has QEMU write some data and zeros, and does the same to the model. */
export function scribbleWithQemu(format, path, model, shape, count = 8) {
  const random = new Random(`scribble ${basename(path)}`);
  const commands = [];
  for (let index = 0; index < count; index++) {
    const { offset, length } = randomRange(random, shape, model.size);
    const value = index % 4 === 3 ? 0 : 1 + random.below(255);
    commands.push(`write ${value ? `-P ${value}` : '-z'} ${offset} ${length}`);
    model.fill(offset, length, value);
  }
  qemuIo(format, path, commands);
}

/**
 * Has QEMU make and fill a chain. `layers` lists `{ format, size, create }`, the base first, where
 * `create` is the text for `-o`.
 */
export function buildWithQemu(folder, layers, shape) {
  let below;
  let model = new Model(0);
  for (const [depth, { format, size, create }] of layers.entries()) {
    const path = join(folder, `layer${depth}.${format === 'vpc' ? 'vhd' : format}`);
    const parent = below ? ['-b', basename(below.path), '-F', below.format] : [];
    qemuImg('create', '-q', '-f', format, ...(create ? ['-o', create] : []), ...parent, path, size);
    model = model.resized(size);
    scribbleWithQemu(format, path, model, shape);
    below = { path, format };
  }
  return { path: below.path, model };
}

/** A variant that QEMU both makes and judges. */
export function qemuVariant(name, layers, shape): Variant {
  const { format } = layers.at(-1);
  const hasCheck = !['raw', 'vpc'].includes(format);
  return {
    name,
    build: (folder) => buildWithQemu(folder, layers, shape),
    judge(path, rawPath) {
      qemuCompare(format, path, rawPath);
      if (hasCheck) qemuCheck(format, path);
    },
    judgeCrashed: hasCheck ? (path) => qemuCheck(format, path, { leaks: true }) : undefined,
    ...shape,
  };
}
