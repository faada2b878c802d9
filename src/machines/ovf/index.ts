import { posix } from 'node:path';
import { chunkName, damaged, needsUnpacking, tidyName } from '../../sources/archive.js';
import { candidatesIn, pathUnder } from '../../sources/names.js';
import { joined, piecesWith } from '../../sources/pieces.js';
import { glance, type Place, type Source } from '../../sources/source.js';
import type { MachineFile, MachineKind } from '../machine.js';
import { readOvf, type OvfFile } from './envelope.js';

const FIRST_CHUNK = '.000000000';
const REMOTE = /^[a-z][a-z\d+.-]+:\/\//i;

export const ovf: MachineKind = {
  isSettings: (name) => /\.ovf$/i.test(name),

  read(top, settingsName) {
    const settings = top.at(settingsName);
    const envelope = glance(settings, readOvf);
    const fileFor = (reference: OvfFile): MachineFile => {
      const { href } = reference;
      const isRemote = REMOTE.test(href);
      const spellings = isRemote ? [] : [href, unescaped(href)];
      const [found] = [...spellings, ...spellings.map((name) => name + FIRST_CHUNK)].flatMap(
        (name) => [...candidatesIn(settings.places, name)],
      );
      const name = found
        ? pathUnder(top, found.path).replace(FIRST_CHUNK, '')
        : isRemote
          ? href
          : tidyName(`${posix.dirname(settingsName)}/${href}`);
      if (!found && !isRemote && !top.isComplete) throw top.missing(name);
      return {
        name,
        source() {
          if (!found) throw top.missing(name);
          return vetted(top, name, withFurtherChunks(found.source()), reference);
        },
      };
    };
    return {
      files: envelope.files.map(fileFor),
      disks: envelope.disks?.map(({ file, diskId, hasParent }) => ({
        ...fileFor(file),
        alias: diskId,
        hasParent,
      })),
    };
  },
};

/** An archive has joined them already. */
function withFurtherChunks(source: Source): Source {
  if (!source.path.endsWith(FIRST_CHUNK)) return source;
  const [, ...further] = piecesWith(source) ?? [];
  return joined([source, ...further.map((name) => source.places[0].at(name))]);
}

function vetted(
  top: Place,
  name: string,
  source: Source,
  { size, chunkSize, compression }: OvfFile,
): Source {
  const { pieces } = source;
  if (pieces) {
    const total = pieces.reduce((sum, length) => sum + length, 0);
    const lastIsFull = total === pieces.length * (chunkSize ?? pieces[0] ?? 0);
    const mayGoOn = size === undefined ? !top.isComplete : total < size;
    if (lastIsFull && mayGoOn) throw top.missing(chunkName(name, pieces.length));
    if (pieces.length > 1 && pieces[0] !== (chunkSize ?? pieces[0]))
      throw damaged(top, `chunk 0 of ${name} does not have ${chunkSize} bytes`);
    if (total !== (size ?? total))
      throw damaged(top, `the chunks of ${name} have ${total} bytes, not ${size}`);
  }
  if (compression && compression !== 'gzip')
    throw needsUnpacking(top, name, `compressed with ${compression}`);
  return source;
}

/** A reference is a URL, though most exporters escape nothing in it. */
function unescaped(href: string): string {
  try {
    return decodeURIComponent(href);
  } catch {
    return href;
  }
}
