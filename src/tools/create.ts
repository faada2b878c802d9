import { dirname } from 'node:path';
import { add, given, mentionsIn, say, type Mention } from '../advice.js';
import { adviceOf, fileError, ImgmountError } from '../errors.js';
import { isUtf8Name } from '../file-names.js';
import type { CreateRequest } from '../formats/contract/creatable.js';
import { FormatOptions, OptionsSurvey } from '../formats/contract/format-options.js';
import type { Format } from '../formats/contract/format.js';
import type { NewParent } from '../formats/contract/layer.js';
import { formatByExtension, formatNamed, formatNames, FORMATS, RAW } from '../formats/list.js';
import { absolutePath, exists } from '../host/paths.js';
import { respectOwner } from '../image/image-file.js';
import { Image, openChain, refuseIfPlainOverEncrypted } from '../image/open-image.js';
import { newParentLink } from '../image/parent-link.js';
import { NewImage } from '../sources/local/new-image.js';
import { GiB } from '../units.js';
import type { ToolOptions } from './tool-options.js';

export interface NewImageOptions extends ToolOptions {
  /** What `-o` gave. */
  readonly formatOptions?: Readonly<Record<string, string>>;
  readonly force?: boolean;
}

export interface CreateOptions extends NewImageOptions {
  readonly size?: number;
  readonly parent?: string;
}

function formatByName(path: string): Format | undefined {
  return /\.(raw|img|dd|bin)$/i.test(path) ? RAW : formatByExtension(path);
}

/** The `-o` options of the format that would be made, or of all if that is not known yet. */
export function createOptionsOf(
  stated: string | undefined,
  path = '',
): { name: string; options: string[] }[] {
  const wanted = stated === undefined ? formatByName(path) : formatNamed(stated);
  const formats = FORMATS.filter(
    (format) => format.create && (!wanted?.create || format === wanted),
  );
  // A format reads all of its options before it touches a file.
  const request = { name: 'new', size: GiB, file: { path: 'new' } } as CreateRequest;
  return formats.map((format) => ({
    name: format.name,
    options: OptionsSurvey.of((options) =>
      format.create?.({ ...request, options, notice: () => undefined }),
    ),
  }));
}

/** The stated format, or the one that the name says. */
export function outputFormat(path: string, stated: string | undefined, option: string): Format {
  const format = stated === undefined ? formatByName(path) : formatNamed(stated);
  if (format?.create) return format;
  const names = formatNames('create');
  const cause =
    stated === undefined
      ? 'its name does not say which format to make'
      : `a "${stated}" image cannot be made`;
  throw fileError(
    'invalid-argument',
    path,
    say`${cause}. Give ${given(option)} with one of ${names.join(', ')}.`,
  );
}

export function requestFor(
  draft: NewImage,
  format: Format,
  size: number,
  { formatOptions, onNotice }: NewImageOptions,
): CreateRequest {
  const { file, name } = draft;
  respectOwner(file, format);
  return {
    file,
    name,
    size,
    options: new FormatOptions(formatOptions),
    createPart: (part) => draft.createPart(part),
    notice: (message) => onNotice?.(message),
  };
}

/** QEMU counts a backing name from the image's folder, a shell from the working folder. */
export function parentPathFor(imagePath: string, name: string, prefer: 'image' | 'shell'): string {
  const places = [absolutePath(dirname(imagePath), name), absolutePath(name)];
  if (prefer === 'shell') places.reverse();
  return places.find(exists) ?? name;
}

/** Opens the chain that is to become the parent of `child`. */
export function openAsParent(
  child: string,
  path: string,
  selection: Pick<ToolOptions, 'format' | 'disk' | 'snapshot'>,
  { allowPaths, confine, onNotice, face, keys }: ToolOptions,
): Image {
  try {
    return openChain(path, { ...selection, allowPaths, confine, onNotice, face, keys }, false);
  } catch (error) {
    if (!(error instanceof ImgmountError)) throw error;
    // The command's other options, such as `format` and `backing`, are about the child.
    const { cause, remedies } = adviceOf(error);
    const applies = (mention: Mention): boolean =>
      mention.kind === 'command' || ['allowPaths', 'keyFiles'].includes(mention.option);
    const kept = remedies.filter((remedy) => mentionsIn(remedy).every(applies));
    throw fileError(error.code, child, say`its new parent cannot be opened: ${cause}`, ...kept);
  }
}

export function createImage(path: string, options: CreateOptions): void {
  const format = outputFormat(path, options.format, 'format');
  const {
    backing_file: backingFile,
    backing_fmt: backingFormat,
    size: sizeText,
    ...rest
  } = options.formatOptions ?? {};
  const parentPath =
    options.parent === undefined
      ? backingFile && parentPathFor(path, backingFile, 'image')
      : parentPathFor(path, options.parent, 'shell');
  const { onNotice } = options;
  // It stays open, so that its lock keeps --force from replacing it with its own child.
  const base = parentPath
    ? openAsParent(path, parentPath, { format: backingFormat }, options)
    : undefined;
  try {
    if (base) refuseIfPlainOverEncrypted({ path }, base.layers);
    const parent: NewParent | undefined = base && newParentLink(path, base.layers);
    const size =
      options.size ??
      new FormatOptions(sizeText ? { size: sizeText } : {}).size('size') ??
      base?.size;
    if (size === undefined)
      throw fileError(
        'invalid-argument',
        path,
        say`it needs a size, such as 20G, or ${add('backing')}.`,
      );
    const draft = new NewImage(path, options);
    try {
      const request = requestFor(draft, format, size, { onNotice, formatOptions: rest });
      format.create?.({ ...request, parent, sectorBytes: base?.sectorBytes });
      if (
        parent &&
        !isUtf8Name(parent.name) &&
        !format.describe(draft.file).parent?.names.includes(parent.name)
      )
        throw fileError(
          'invalid-argument',
          path,
          `it cannot name ${parent.name}, which is not valid UTF-8. Use qcow2.`,
        );
      draft.publish();
    } finally {
      draft.discard();
    }
  } finally {
    base?.close();
  }
}
