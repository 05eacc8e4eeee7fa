"""The Unix account of each of the Hub's users. No name and no number ever goes to a second person.

A new container forgets its accounts but keeps the homes, and the Hub's database gives a deleted user's id to the next
one. So the accounts have a record of their own, from which nothing is removed.
"""

import json
import os
import pwd
import re
import subprocess
from dataclasses import asdict, dataclass
from pathlib import Path

UIDS = range(2000, 60000)  # above the image's own users, and below those that Debian reserves


class AccountError(Exception):
    pass


@dataclass
class Account:
    uid: int
    closed: bool = False


def is_allowed_name(name: str) -> bool:
    """A Unix name, and not one of the system's."""
    taken = {account.pw_name for account in pwd.getpwall() if account.pw_uid not in UIDS}
    return name not in taken and bool(re.fullmatch(r"[a-z][a-z0-9_-]{0,30}", name))


class UnixAccounts:
    def __init__(self, record: Path, homes: Path) -> None:
        self._record, self._homes = record.absolute(), homes
        stored = json.loads(record.read_text()) if record.exists() else {}
        self._accounts = {name: Account(**fields) for name, fields in stored.items()}

    def _save(self) -> None:
        partial = self._record.with_suffix(".partial")
        with partial.open("w") as file:
            json.dump({name: asdict(account) for name, account in self._accounts.items()}, file, indent=1)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(self._record)

    def adopt_homes(self, database_ids: dict[str, int]) -> None:
        """Record the homes that are older than the record. Their number was the first plus the user's database id."""
        for home in self._homes.iterdir():
            owner = home.lstat().st_uid
            if home.name in self._accounts or owner not in UIDS:
                continue
            self._accounts[home.name] = Account(owner)
            if database_ids.get(home.name) != owner - UIDS.start:
                self.close(home.name)
        self._save()

    def uid_of(self, name: str) -> int:
        if name not in self._accounts:
            used = [account.uid for account in self._accounts.values()]
            used += [account.pw_uid for account in pwd.getpwall() if account.pw_uid in UIDS]
            self._accounts[name] = Account(max(used, default=UIDS.start) + 1)
            self._save()
        return self._accounts[name].uid

    def is_closed(self, name: str) -> bool:
        return name in self._accounts and self._accounts[name].closed

    def close(self, name: str) -> None:
        """The home's files are kept, for root alone. A name that never had an account stays free."""
        if name not in self._accounts:
            return
        if (home := self._homes / name).exists():
            os.chown(home, 0, 0)
            home.chmod(0o700)
        self._accounts[name].closed = True
        self._save()

    def ensure(self, name: str) -> None:
        """Make the account in this container, unless it is there."""
        if self.is_closed(name) or not is_allowed_name(name):  # the Hub does not check a name when it renames a user
            raise AccountError(f"The name '{name}' belongs to another account; sign up under a new one.")
        uid, home = self.uid_of(name), self._homes / name
        if home.exists() and home.stat().st_uid != uid:
            raise AccountError(f"{home} belongs to another account; ask the administrator to move it away.")
        try:
            pwd.getpwnam(name)
        except KeyError:
            options = ["--create-home", "--key", "HOME_MODE=0700", "--shell", "/bin/bash", "--no-user-group"]
            subprocess.run(["useradd", *options, "--base-dir", self._homes, "--uid", str(uid), name], check=True)
