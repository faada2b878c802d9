import { advice, worded, type Remedy, type Sentence } from '../advice.js';
import type { ImageOptions } from './options.js';

/** Words notices for the user's face, and gives each one once. */
export class Notices {
  private readonly told = new Set<string>();

  constructor(private readonly listener: Pick<ImageOptions, 'face' | 'onNotice'>) {}

  tell(cause: Sentence, ...remedies: Remedy[]): void {
    const message = worded(advice(cause, ...remedies), this.listener.face);
    if (!this.told.has(message)) this.listener.onNotice?.(message);
    this.told.add(message);
  }
}
