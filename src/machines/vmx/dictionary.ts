import type { HostFile } from '../../host/host-file.js';
import { formatSize, MiB } from '../../units.js';
import { readText, spellingsOf, type VmwareText } from '../../vmware-text.js';
import { badSettings } from '../named-files.js';

/** Cloud-init's data may be in it. */
const LARGEST_VMX = 4 * MiB;

const SETTING = /^([^\s=#]+)[ \t]*=[ \t]*(.*)$/s;
/** A line about a drive that is mistyped must not be skipped: the disk would be left out. */
const ABOUT_A_DRIVE = /^\W{0,8}(ide|scsi|sata|nvme)\d+:\d+\.(present|filename|devicetype)\b/i;

/** The `key = "value"` lines of a `.vmx`. */
export class Dictionary {
  private readonly content: VmwareText;
  /** By key, in lower case. */
  private readonly values = new Map<string, string>();

  constructor(private readonly file: HostFile) {
    if (file.size > LARGEST_VMX)
      throw badSettings(file, `it is larger than ${formatSize(LARGEST_VMX)}`);
    this.content = readText(file.readBytes(0, file.size));
    const { text, start, rest } = this.content;
    if (/[^\0\s]/.test(rest)) throw badSettings(file, 'it has NUL bytes inside its text');
    for (const [index, line] of text
      .slice(start)
      .split(/\r\n|\r|\n/)
      .entries())
      this.readLine(line.replace(/^[ \t]+/, ''), index + 1);
    if (this.values.size === 0) throw badSettings(file, 'it holds no settings of a VMware machine');
  }

  keys(): string[] {
    return [...this.values.keys()];
  }

  value(key: string): string | undefined {
    return this.values.get(key);
  }

  flag(key: string): boolean | undefined {
    const value = this.value(key)?.trim();
    if (!value) return undefined;
    if (/^(true|t|yes|y|on|1)$/i.test(value)) return true;
    if (/^(false|f|no|n|off|0)$/i.test(value)) return false;
    throw badSettings(this.file, `its ${key} is neither TRUE nor FALSE`);
  }

  /** What a file name may mean, best first. Empty if the key has none. */
  fileNames(key: string): string[] {
    const value = this.value(key);
    if (!value) return [];
    const names = spellingsOf(value, this.content, this.value('.encoding'));
    return names.length > 0 ? names : [value];
  }

  private readLine(line: string, number: number): void {
    if (line.startsWith('#')) return;
    const [, name = '', rest = ''] = SETTING.exec(line) ?? [];
    const key = name.toLowerCase();
    const value = /^"([^"]*)"/.exec(rest)?.[1] ?? rest.split('#', 1)[0]?.trim() ?? '';
    if (ABOUT_A_DRIVE.test(line)) {
      const problem =
        !/^\w/.test(key) || value.includes('"')
          ? 'is not like scsi0:0.fileName = "disk.vmdk"'
          : (this.value(key) ?? value) !== value && `gives ${name} a second value`;
      if (problem) throw badSettings(this.file, `its line ${number} ${problem}`);
    }
    if (key) this.values.set(key, value);
  }
}
