import { Model } from '../../support/model.js';
import { acquire, CHUNK, mixedContent } from './acquire.js';
import { buildEx01 } from './build.js';

const variant = (name, chunks, write) => ({
  name,
  unitBytes: CHUNK,
  spanBytes: 3 * CHUNK,
  readOnly: true,
  build(folder) {
    const content = mixedContent(chunks);
    return { path: write(folder, content), model: Model.of(content) };
  },
});

export const variants = [
  variant('ewf, EnCase 6', 12, (folder, content) => acquire(folder, content, '-f', 'encase6')),
  variant('ewf, SMART in segments', 34, (folder, content) =>
    acquire(folder, content, '-f', 'smart'),
  ),
  variant('ewf, Ex01 in segments', 12, buildEx01),
];
