import type { CheckContext } from '../formats/contract/checkable.js';
import type { ImageOptions } from '../image/options.js';
import type { ChainFiles, Source } from '../image/source.js';

export interface ToolOptions extends ImageOptions {
  /** Called at points where stopping is safe; it throws to stop the work. */
  readonly progress?: (done: number, total: number) => void;
}

export function checkContext(
  files: ChainFiles,
  source: Source,
  options: ToolOptions,
): CheckContext {
  return {
    ...files.contextFor(source),
    progress: (done, total) => options.progress?.(done, total),
  };
}
