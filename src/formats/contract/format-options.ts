import { ImgmountError } from '../../errors.js';
import { parseSize } from '../../units.js';

/** The `-o key=value` options of a command. Each is checked as it is read. */
export class FormatOptions {
  /** The keys that have been read, each with the values that it takes. */
  protected readonly known = new Map<string, string>();

  constructor(private readonly values: Readonly<Record<string, string>> = {}) {}

  /** Reads `a=1,b=2`. As in QEMU, a doubled comma is a comma, and a bare key is `on`. */
  static parse(lists: readonly string[]): Record<string, string> {
    const items = lists.flatMap((list) => list.match(/(?:,,|[^,])+/g) ?? []);
    return Object.fromEntries(
      items.map((item) => {
        const [key = '', ...value] = item.replaceAll(',,', ',').split('=');
        return [key, value.length > 0 ? value.join('=') : 'on'];
      }),
    );
  }

  text(key: string, values = 'VALUE'): string | undefined {
    this.known.set(key, values);
    return this.values[key];
  }

  size(key: string): number | undefined {
    const value = this.text(key, 'SIZE');
    return value === undefined ? undefined : parseSize(value, `-o ${key}`);
  }

  flag(key: string): boolean | undefined {
    const value = this.choice(key, ['on', 'off', 'true', 'false', 'yes', 'no']);
    this.known.set(key, 'on|off');
    return value === undefined ? undefined : ['on', 'true', 'yes'].includes(value);
  }

  choice<Choice extends string>(key: string, choices: readonly Choice[]): Choice | undefined {
    const value = this.text(key, choices.join('|'))?.toLowerCase();
    const chosen = choices.find((choice) => choice.toLowerCase() === value);
    if (value !== undefined && !chosen) throw this.invalid(key, `use one of ${choices.join(', ')}`);
    return chosen;
  }

  invalid(key: string, rule: string): ImgmountError {
    const given = this.values[key] === undefined ? key : `${key}=${this.values[key]}`;
    return new ImgmountError('invalid-argument', `-o ${given} is not valid: ${rule}.`);
  }

  /** Throws for any option that was not read. */
  done(): void {
    const unknown = Object.keys(this.values).find((key) => !this.known.has(key));
    if (unknown === undefined) return;
    const keys = [...this.known.keys()].join(', ');
    if (unknown === 'help')
      throw new ImgmountError('invalid-argument', `-o takes here: ${keys || 'nothing'}.`);
    throw this.invalid(
      unknown,
      keys ? `the options here are ${keys}` : 'there are no options here',
    );
  }
}

/** Finds out which options some code takes, by stopping it at `done`, before it does anything. */
export class OptionsSurvey extends FormatOptions {
  private readonly stop = new Error('the survey is complete');

  /** Each as `key=values`. */
  static of(use: (options: FormatOptions) => void): string[] {
    const survey = new OptionsSurvey();
    try {
      use(survey);
    } catch (error) {
      if (error !== survey.stop) throw error;
    }
    return [...survey.known].map(([key, values]) => `${key}=${values}`);
  }

  override done(): never {
    throw this.stop;
  }
}
