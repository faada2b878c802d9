import { containerOf } from '../archive.js';
import type { SourceKind } from '../source.js';
import { startsAsTar } from './header.js';
import { listTar } from './listing.js';

export const tar: SourceKind = {
  container: {
    probe: startsAsTar,
    open: (source, file) => containerOf(source, file, listTar(file)),
  },
};
