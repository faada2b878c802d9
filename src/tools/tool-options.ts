import type { CheckContext } from '../formats/contract/checkable.js';
import type { ChainFiles } from '../image/chain-files.js';
import type { ImageFile } from '../image/image-file.js';
import type { ImageOptions } from '../image/options.js';

export interface ToolOptions extends ImageOptions {
  /** Called at points where stopping is safe; it throws to stop the work. */
  readonly progress?: (done: number, total: number) => void;
}

export function checkContext(
  files: ChainFiles,
  source: ImageFile,
  options: ToolOptions,
): CheckContext {
  return {
    ...files.contextFor(source),
    progress: (done, total) => options.progress?.(done, total),
  };
}
